package report

import (
	_ "embed" // for the template
	"encoding/base64"
	"html/template"
	"io"

	"peerd/internal/lab/workload"
	"peerd/internal/text"
)

//go:embed page.html
var pageTemplate string

type figure struct {
	Title, Caption string
	Source         template.URL
}

// HTML writes a page that needs no other file and no script. There must be a result.
func HTML(w io.Writer, results []workload.Result) error {
	var figures []figure
	for _, c := range charts {
		svg, err := c.svg(results)
		if err != nil {
			return err
		}
		figures = append(figures, figure{c.title, c.caption, template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg))})
	}
	page := template.Must(template.New("").Funcs(template.FuncMap{
		"size":    text.Size,
		"colour":  func(run int) string { return colours[run%len(colours)] },
		"percent": func(share float64) float64 { return 100 * share },
	}).Parse(pageTemplate))
	return page.Execute(w, struct {
		First   workload.Result
		Results []workload.Result
		Rows    [][]string
		Legend  string
		Figures []figure
	}{results[0], results, Table(results)[1:], Legend, figures})
}
