package control

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
)

// Link opens a peer's dashboard. It holds the token, so it is a secret.
type Link struct {
	URL string `json:"url"`
}

// Dashboard returns the link to the dashboard. With reset, every earlier link stops working.
func (c *Client) Dashboard(ctx context.Context, reset bool) (Link, error) {
	return call[Link](ctx, c, http.MethodPost, "ui", url.Values{"reset": {strconv.FormatBool(reset)}})
}
