package controlplane

import (
	"context"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
)

const (
	// askEvery bounds how long a push waits at the exchange.
	askEvery     = 5 * time.Second
	shareTimeout = 10 * time.Second
	// countsPerCall keeps a call of the longest URLs below gRPC's limit.
	countsPerCall = 400
)

// exchangeLedger is an ISP's information table at an exchange point. The demand's lock guards it.
type exchangeLedger struct {
	planning.Ledger
	status.Exchange
}

func (x *Exchange) security() pki.Config { return pki.Config{Cert: x.Cert, Insecure: x.Insecure} }

// placedOnly reports whether the caches store only what is placed: at an exchange, what has passed a threshold.
func (c *Config) placedOnly() bool {
	return c.Plan.PlacedOnly || c.Exchange.Address != "" && !c.Exchange.KeepAll
}

func (n *network) checkExchange() error {
	x := &n.Exchange
	if x.Address == "" {
		if x.Cache != "" || x.Name != "" {
			return at("exchange").errorf("give the exchange's address")
		}
		return nil
	}
	x.Address = nodeapi.WithPort(x.Address, nodeapi.ExchangePort)
	if _, err := x.security().ClientTLS(x.Address, pki.Identity{Role: pki.Exchange}); err != nil {
		return at("exchange", "address").errorf("%w", err)
	}
	if x.Cert != "" {
		id, err := x.security().Identity()
		if err != nil || id.Role != pki.Controller || x.Name != "" && x.Name != id.Name {
			return at("exchange", "cert").errorf(
				"give the controller-NAME.pem that the exchange made for this ISP's name")
		}
		x.Name = id.Name
	}
	if !isName(x.Name) {
		return at("exchange", "name").errorf("give this ISP's name at the exchange")
	}
	if err := checkHostPort(x.Cache); err != nil {
		return at("exchange", "cache").errorf("%w", err)
	}
	return nil
}

// keepSharing closes the ISP's timer again and again, and collects pushes.
func (d *demand) keepSharing() {
	for started := time.Now(); ; {
		var n *network
		d.with(func() { n = d.network })
		select {
		case <-d.ctx.Done():
			return
		case <-d.wakeSharer:
			continue
		case <-time.After(min(askEvery, n.Exchange.Timer/4)):
		}
		if n.Exchange.Address == "" {
			continue
		}
		ends := time.Since(started) >= n.Exchange.Timer
		if ends {
			started = time.Now()
		}
		_ = d.visitExchange(n, ends) // the status has the error
	}
}

// visitExchange collects pushes. If the timer ends, it first gives a place to what has
// passed the threshold, and shares the other counts, summed over the ISP's nodes.
func (d *demand) visitExchange(n *network, timerEnds bool) error {
	var counts []*nodeapi.Count
	if timerEnds {
		share := func(r *planning.Record, requests int64) {
			counts = append(counts, &nodeapi.Count{Url: r.Location(), Requests: requests})
		}
		d.with(func() {
			passed := d.exchange.EndTimer(d.table.Table, n.Exchange.Threshold, share)
			d.exchange.Exchange.Earned += passed
			if passed > 0 {
				d.planNow(planning.OnExchange)
			}
		})
	}
	offers, err := d.share(n, counts)
	d.takeOffers(n, len(counts), offers, err)
	return err
}

func (d *demand) share(n *network, counts []*nodeapi.Count) (offers []string, err error) {
	x := &n.Exchange
	conn, err := nodeapi.Connect(x.Address, pki.Exchange, x.security(), d.options.Dial)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for {
		batch := counts[:min(len(counts), countsPerCall)]
		ctx, cancel := context.WithTimeout(d.ctx, shareTimeout)
		answer, err := nodeapi.NewExchangeClient(conn).Share(ctx, &nodeapi.Counts{Isp: x.Name, Counts: batch})
		cancel()
		offers, counts = append(offers, answer.GetUrls()...), counts[len(batch):]
		if err != nil || len(counts) == 0 && (len(answer.Urls) == 0 || len(offers) >= n.Demand.Unplaced) {
			return offers, err
		}
	}
}

func (d *demand) takeOffers(n *network, shared int, offers []string, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		d.exchange.Error = ""
		d.exchange.Shared += int64(shared)
	} else if d.exchange.Error != quote(err.Error()) && d.ctx.Err() == nil {
		d.exchange.Error = quote(err.Error())
		d.log.Warn("the exchange does not answer", "error", err)
	}
	for _, url := range offers {
		name, err := n.namer.Name(url)
		if err != nil {
			continue
		}
		earned := d.exchange.Earn(d.table.Table, name.Hash, true)
		if earned {
			d.exchange.Pushed++
			d.planNow(planning.OnExchange)
		}
	}
}

// push has the holders fetch contents at once: those that the exchange has
// pushed, a crowd's, or all under plan.prefetch.
func (p *placement) push(earned map[address.Hash]string) {
	p.Pushed = map[int]string{}
	for k, c := range p.Contents {
		if url := earned[address.Hash(c.Hash)]; url != "" {
			p.Pushed[k] = url
		}
	}
}

// pushedTo lists the URLs that a node fetches at once.
func (p *placement) pushedTo(place int) (urls []string) {
	for k, url := range p.Pushed {
		if slices.Contains(p.Plan.Holders[k], place) {
			urls = append(urls, url)
		}
	}
	slices.Sort(urls)
	return urls
}
