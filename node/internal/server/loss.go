package server

import (
	"net/http"

	"peerd/node/control"
)

func (c *Control) acceptLoss(r *http.Request) (control.LossAccepted, error) {
	err := c.Peer.AcceptLoss(r.Context())
	return control.LossAccepted{Whole: err == nil}, err
}
