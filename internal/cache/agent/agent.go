// Package agent links a cache to its controller: it reports health and demand,
// and applies assignments. The cache keeps its last assignment while the
// controller is away.
//
// Read agent.go first, and then session.go, which is one connection to a controller.
// report.go makes the heartbeats.
package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/spf13/pflag"

	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

// Node is the cache that an agent speaks for. Its methods are called from
// several goroutines. If it also has a method Health() error, the switches steer
// around it while that fails; it is called for every heartbeat and must not block.
// Nor may the optional Speaks() bool (it keeps a directory), PlacedOnly() bool,
// Paths() nodeinfo.Health and Explain(url string) (directory.Explanation, bool).
type Node interface {
	Assign(nodeinfo.Assignment) error
	// DrainDemand returns the requests since its last call.
	DrainDemand() []nodeinfo.Demand
	Stats() nodeinfo.Stats
}

// Config says who the node is and where its controllers are.
type Config struct {
	// Name is the node's in the controller's configuration. It defaults to the
	// one in the certificate.
	Name string
	// Controllers are tried in order until the leader answers.
	Controllers []string
	Security    pki.Config
	// File, if set, keeps the last assignment for a restart without a controller.
	File   string
	Dial   nodeapi.Dialer
	Logger *slog.Logger
	// Titles is nil for a node that locates none. Direct says that it has a listener for direct clients.
	Titles Titles
	Direct bool
	// PeerListen is the address of the cache's peer listener. Empty means the peer port on every address.
	PeerListen string
}

// AddFlags adds --controller, --cert and --insecure.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&c.Controllers, "controller", nil,
		"cooperate under the controller at this `address` (port "+
			nodeapi.DefaultPort+" by default); name each of several")
	c.Security.AddFlags(flags)
}

// Agent is one node's link.
type Agent struct {
	Config
	node Node
	wake chan struct{} // asks for a report now

	started time.Time

	// The running session's sender owns these.
	unsent   []*nodeapi.Demand
	traffic  trafficReporter
	reported reported

	mu      sync.Mutex
	term    uint64
	applied uint64
	encoded []byte // the assignment in force
	refused string
	answers []*nodeapi.Answer // for the next report
	leaving bool
}

// Checked returns the configuration with its defaults, or says what is wrong.
func (c Config) Checked() (Config, error) {
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if len(c.Controllers) == 0 {
		return c, errors.New("no controller is named; give --controller")
	}
	if c.Security.Cert != "" {
		id, err := c.Security.Identity()
		if err != nil {
			return c, err
		}
		if id.Role != pki.Cache || c.Name != "" && c.Name != id.Name {
			return c, fmt.Errorf("%s stands for %q; give this node its own cache-NAME.pem, and the same --name or none",
				c.Security.Cert, id)
		}
		c.Name = id.Name
	}
	if c.Name == "" {
		return c, errors.New("the node has no name; give --name as in the controller's configuration")
	}
	c.Controllers = slices.Clone(c.Controllers)
	for i := range c.Controllers {
		c.Controllers[i] = nodeapi.WithPort(c.Controllers[i], nodeapi.DefaultPort)
		if _, err := c.Security.ClientTLS(c.Controllers[i], pki.Identity{Role: pki.Controller}); err != nil {
			return c, err
		}
	}
	return c, nil
}

// New checks the configuration, and gives the node its saved assignment.
func New(config Config, node Node) (*Agent, error) {
	config, err := config.Checked()
	if err != nil {
		return nil, err
	}
	a := &Agent{Config: config, node: node, wake: make(chan struct{}, 1), started: time.Now()}
	return a, a.restore()
}

// The pause between two rounds of the controllers.
const (
	shortestPause = 50 * time.Millisecond
	longestPause  = time.Second
)

// Run keeps a session with the leading controller until ctx ends.
func (a *Agent) Run(ctx context.Context) {
	logged := map[string]string{}
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		for _, address := range a.Controllers {
			attached, err := a.session(ctx, address)
			if ctx.Err() != nil {
				return
			}
			if attached {
				pause = shortestPause
				clear(logged)
			}
			if logged[address] != err.Error() {
				logged[address] = err.Error()
				a.Logger.Warn("no session with the controller; serving on the last assignment", "controller", address,
					"error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause/2 + rand.N(pause/2)):
		}
	}
}

// Leave asks the controller for no new connections. Keep Run going until the
// open ones have ended, or the switches take the node for dead and break them.
func (a *Agent) Leave() {
	a.mu.Lock()
	a.leaving = true
	a.mu.Unlock()
	a.reportNow()
}

func (a *Agent) reportNow() {
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

func (a *Agent) apply(encoded []byte) error {
	assignment, err := nodeapi.Decode(encoded)
	if err == nil {
		err = a.node.Assign(assignment)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil {
		a.refused = err.Error()
		return err
	}
	a.applied, a.encoded, a.refused = nodeapi.Digest(encoded), encoded, ""
	return nil
}

func (a *Agent) restore() error {
	if a.File == "" {
		return nil
	}
	encoded, err := os.ReadFile(a.File)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = a.apply(encoded)
	}
	if errors.Is(err, nodeapi.ErrNewerFormat) {
		return fmt.Errorf("%s: %w, or remove the file", a.File, err)
	}
	if err != nil {
		a.refused = ""
		a.Logger.Warn("the saved assignment is unusable; waiting for the controller", "file", a.File, "error", err)
	}
	return nil
}

// save keeps the file private: an assignment holds the network's secrets.
func (a *Agent) save(encoded []byte) error {
	if a.File == "" {
		return nil
	}
	if err := os.WriteFile(a.File+".new", encoded, 0o600); err != nil {
		return err
	}
	return os.Rename(a.File+".new", a.File)
}
