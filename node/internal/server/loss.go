package server

import (
	"fmt"
	"net/http"

	"peerd/node/control"
	"peerd/node/internal/names"
)

func (c *Control) acceptLoss(r *http.Request) (control.LossAccepted, error) {
	whole, err := c.Names.World.AcceptLoss(r.Context())
	if err == nil && !whole {
		err = fmt.Errorf("the loss was not accepted everywhere: %w; try again in a minute, "+
			"or in ten if peers of release 1 remain, which take that long to give up by themselves", names.ErrIncomplete)
	}
	return control.LossAccepted{Whole: whole}, err
}
