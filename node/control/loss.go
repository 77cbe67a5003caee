package control

import (
	"context"
	"net/http"
)

// LossAccepted is the outcome of [Client.AcceptLoss].
type LossAccepted struct {
	// Whole is set if listings and searches are complete from now on.
	Whole bool `json:"whole"`
}

// AcceptLoss tells the whole network that the peers which are away will not come
// back, so that the names which the others have count as all there are. It deletes
// nothing. If a part of the network does not answer, its error has the code [Partial].
func (c *Client) AcceptLoss(ctx context.Context) (LossAccepted, error) {
	return call[LossAccepted](ctx, c, http.MethodPost, "accept-loss", nil)
}
