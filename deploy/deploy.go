// Package deploy holds the files for running peerd in earnest: a compose file,
// alert rules, a Grafana dashboard and a systemd unit. docs/guide/deploy.md describes them.
package deploy

import _ "embed" // for the rules

//go:embed prometheus/alerts.yml
var alertRules string

// AlertRules returns Prometheus's rule file for a network of peers.
func AlertRules() string { return alertRules }
