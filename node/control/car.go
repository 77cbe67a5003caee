package control

import (
	"context"
	"io"
)

// Import pins and shares the files and folders at the roots of a CAR, and
// returns one result for each, with the CID as the CAR spells it. size is the
// CAR's length, or 0 if that is unknown. Of the options, those about a tree on
// disk are ignored. If it fails, a read of car may still be under way.
func (c *Client) Import(ctx context.Context, car io.Reader, size int64, opts PutOptions) ([]PutResult, error) {
	if err := c.checkKeep(ctx, opts); err != nil {
		return nil, err
	}
	progress := counter{total: size, report: opts.Progress}
	answers, err := upload[[]putAnswer](ctx, c, target("import", opts.query(size)), func(body io.Writer) (bool, error) {
		copied, err := io.Copy(body, progress.watch(car))
		if err != nil {
			return false, err
		}
		return false, opts.confirm(copied == 0)
	})
	var results []PutResult
	for i, answer := range answers {
		results = append(results, answer.result())
		opts.explainKept(&results[i].Naming, "")
	}
	return results, err
}
