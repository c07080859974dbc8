package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

const (
	prometheusAddress = "127.0.0.1:9090"
	switchMetrics     = "127.0.0.1:9101"
)

// dashboard is the part of Grafana's format that holds queries.
type dashboard struct {
	Templating struct {
		List []struct{ Type, Query string }
	}
	Panels []struct {
		Type, Title string
		Targets     []struct{ Expr string }
		Panels      []any // of a collapsed row
	}
}

// dashboardQueries returns every query of the dashboard, with its variables filled in as Grafana would.
func dashboardQueries(t *testing.T) (queries []string) {
	var d dashboard
	succeed(t, json.Unmarshal(labtest.Must(os.ReadFile(testenv.Repo("packaging", "grafana", "huecache.json"))), &d))
	labelValues := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
	for _, variable := range d.Templating.List {
		if variable.Type == "query" {
			queries = append(queries, labelValues.ReplaceAllString(variable.Query, `$1{$2!=""}`))
		}
	}
	variables := strings.NewReplacer("$cache", ".*", "$__rate_interval", "1m", "$__range", "1h")
	for _, panel := range d.Panels {
		if len(panel.Panels) > 0 || panel.Type != "row" && len(panel.Targets) == 0 {
			t.Fatalf("the panel %q has no query that this test can find", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

// askPrometheus decodes the data of an answer from its HTTP API.
func (n *observedNetwork) askPrometheus(path string, data any) error {
	response, err := n.client.Get("http://" + prometheusAddress + "/api/v1/" + path)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer := struct {
		Error string
		Data  any
	}{Data: data}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return err
	}
	if answer.Error != "" {
		return errors.New(answer.Error)
	}
	return nil
}

// checkQuery returns an error unless a query gives a finite number.
func (n *observedNetwork) checkQuery(query string) error {
	var data struct{ Result []struct{ Value [2]any } }
	if err := n.askPrometheus("query?query="+url.QueryEscape(query), &data); err != nil {
		return fmt.Errorf("%s: %w", query, err)
	}
	for _, sample := range data.Result {
		if !slices.Contains([]any{"NaN", "+Inf", "-Inf"}, sample.Value[1]) {
			return nil
		}
	}
	return fmt.Errorf("%s gives no data", query)
}

func TestEveryDashboardQueryGivesData(t *testing.T) {
	t.Parallel()
	prometheus := testenv.Program(t, "prometheus")
	queries := dashboardQueries(t)
	n := startObservedNetwork(t)
	labtest.Must(n.lab.Connect(n.host, "eth1", labtest.Must(n.lab.Host("wire")), "eth1", 0))
	n.start(switchMetrics, n.command("switch", "--interface", "eth1", "--mode", "generic", "--probe-mtu=false",
		"--pin-dir", filepath.Join(labtest.Must(n.lab.BPFFS()), "pins"), "--content-entries", "1024", "--flows", "1024",
		"--metrics", switchMetrics))
	config := n.writeFile("prometheus.yaml", fmt.Sprintf(`
global: {scrape_interval: 1s}
scrape_configs: [{job_name: huecache, static_configs: [{targets: [%q, %q, %q, %q]}]}]
`, controllerMetrics, switchMetrics, observedCacheMetrics(0), observedCacheMetrics(1)))
	n.start(prometheusAddress, exec.Command(prometheus, "--config.file", config,
		"--web.listen-address", prometheusAddress, "--storage.tsdb.path", filepath.Join(n.lab.Dir, "samples")))

	// A rate needs traffic between two scrapes, so the clients go on until every query has answered.
	queries = append(queries, "count(huecache_build_info) == 4")
	objects := 0
	testenv.EventuallyNil(t, func() error {
		objects++
		for _, cache := range []int{0, 1, 0} {
			n.request(cache, "video.test", fmt.Sprint("/2000/", objects))
		}
		n.request(1, "shop.test", "/500/basket")
		for len(queries) > 0 {
			if err := n.checkQuery(queries[0]); err != nil {
				return err
			}
			queries = queries[1:]
		}
		return nil
	})

	var metadata map[string]any
	succeed(t, n.askPrometheus("metadata", &metadata))
	manual := string(labtest.Must(os.ReadFile(testenv.Repo("docs", "reference", "metrics.md"))))
	for name := range metadata {
		if strings.HasPrefix(name, "huecache_") && !strings.Contains(manual, "`"+name+"`") {
			t.Errorf("docs/reference/metrics.md does not list %s", name)
		}
	}
}
