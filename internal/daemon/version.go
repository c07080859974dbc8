package daemon

import (
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
)

// Version is the program's. The command sets it before any daemon starts.
var Version = "(devel)"

// buildInfo follows Prometheus's convention for versions: a constant 1 with labels.
func buildInfo() prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "huecache_build_info", Help: "Always 1. The labels give the versions of huecache and of Go.",
		ConstLabels: prometheus.Labels{"version": Version, "goversion": runtime.Version()},
	}, func() float64 { return 1 })
}
