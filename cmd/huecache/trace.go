package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/registers"
	"huecache/internal/inputs/input"
	"huecache/internal/tools/entries"
	"huecache/internal/tools/tracing"
)

// A packet that is made up comes from these, unless --source says otherwise.
const (
	traceSource6, traceSource4 = "2001:db8::1", "192.0.2.1"
	traceSourcePort, tracePort = 40000, 80
)

type traceFlags struct {
	*env
	remote   remoteFlags
	known    knownFlags
	settings p4runtimeFlags

	from, pcap, source, tag string
	packet                  int
	port                    uint16
	segment                 tracing.Segment
}

func traceCommand(e *env) *cobra.Command {
	t := &traceFlags{env: e}
	cmd := &cobra.Command{
		Use:   "trace (URL | ADDRESS | --pcap FILE) (--switch ADDRESS | --plan FILE)",
		Short: "Show one packet's way: each stage's match, the next hop and the bytes that leave",
		Long: `Show what a switch does with one packet: a TCP SYN to a URL's content address or to any
address, or a packet from a capture. Nothing is sent, and no counter or pin changes.

With --switch the live switch is asked, and --plan only gives names. Without it, --plan is the
output of 'plan --json', in which the packet is followed from the node of --from to its
cache, or one switch's entries as 'table load' takes them.`,
		Example: `  huecache trace http://origin.example/film.mp4 --plan plan.json --from osaka
  huecache trace fd68:7565:cac4::ee96:61e7:3678 --switch 127.0.0.1:9559
  huecache trace --pcap ports.pcap --packet 7 --switch unix:/tmp/s1.sock`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return t.run(cmd.Context(), strings.Join(args, "")) },
	}
	f := cmd.Flags()
	t.remote.add(f, "")
	t.known.add(cmd, f)
	f.Lookup("plan").Usage = "`file` with a plan or a switch's entries"
	t.settings.addSettings(f, 0)
	f.StringVar(&t.from, "from", "", "the plan's `node` at which the packet enters")
	f.StringVar(&t.pcap, "pcap", "", "take the packet from this pcap or pcapng `file`")
	f.IntVar(&t.packet, "packet", 1, "`number` of the packet in --pcap, from 1")
	f.StringVar(&t.source, "source", "", fmt.Sprintf("the packet's source `address`, with or without a port "+
		"(default [%s]:%d)", traceSource6, traceSourcePort))
	f.Uint16Var(&t.port, "port", tracePort, "the packet's destination `port`")
	f.StringVar(&t.segment.Flags, "flags", "syn", "the packet's TCP `flags`: syn, ack, fin or rst, with commas between")
	f.IntVar(&t.segment.Payload, "payload", 0, "`bytes` after the packet's TCP header")
	f.StringVar(&t.tag, "tag", "", "a URL's color tag, in binary `digits` with color 0 first (default: the plan's)")
	for _, made := range []string{"source", "port", "flags", "payload", "tag"} {
		cmd.MarkFlagsMutuallyExclusive("pcap", made)
	}
	cmd.MarkFlagsMutuallyExclusive("switch", "from")
	return cmd
}

func (t *traceFlags) run(ctx context.Context, target string) error {
	switch {
	case (target == "") == (t.pcap == ""):
		return errors.New("give one packet to trace: a URL, an address, or --pcap FILE")
	case t.remote.address == "" && t.known.plan == "":
		return errors.New("say where to trace it, with --switch ADDRESS or --plan FILE")
	case t.packet < 1 || t.pcap == "" && t.known.cmd.Flags().Changed("packet"):
		return errors.New("--packet is a number from 1, and needs --pcap")
	}
	k, file, err := t.readPlan()
	if err != nil {
		return err
	}
	var trace *tracing.Trace
	switch {
	case t.remote.address != "":
		trace, err = t.onSwitch(ctx, k, target)
	case file != nil:
		trace, err = t.onEntries(k, file, target)
	default:
		trace, err = t.onPlan(k, target)
	}
	if err != nil {
		return err
	}
	t.warnAll(trace.Warnings)
	return t.print(trace, func(w io.Writer) { trace.WriteText(w, &k.Names) })
}

// readPlan returns a file of entries where --plan is one.
func (t *traceFlags) readPlan() (*known, *entries.File, error) {
	k, err := t.known.load(t.env)
	if err != nil || t.known.plan == "" {
		return k, nil, err
	}
	name, text, err := t.known.readFile(t.env, t.known.plan)
	if err != nil {
		return nil, nil, err
	}
	if entries.IsPlan(text) {
		return k, nil, k.usePlan(name, text)
	}
	file, err := k.Read(name, text)
	if err == nil && file.Len() == 0 {
		err = input.Errorf(name, 0, "has no plan and no entries")
	}
	return k, file, err
}

func (t *traceFlags) onSwitch(ctx context.Context, k *known, target string) (trace *tracing.Trace, _ error) {
	err := t.remote.read(ctx, k, func(client *p4rt.Client) error {
		rules, err := client.Rules(ctx)
		if err != nil {
			return err
		}
		frame, err := t.frame(k, rules.Site, target)
		if err != nil {
			return err
		}
		live, err := tracing.NewLive(ctx, client, rules, &k.Names, frame)
		if err != nil {
			return err
		}
		trace, err = t.withState(ctx, k, client, live)
		return err
	})
	return trace, err
}

// withState falls back on the tables alone where the switch's changes and pins cannot be read.
func (t *traceFlags) withState(
	ctx context.Context, k *known, client *p4rt.Client, live *tracing.Live,
) (trace *tracing.Trace, _ error) {
	inRegisters, err := isBMv2(ctx, client)
	if err != nil {
		return nil, err
	}
	if inRegisters {
		err = t.remote.withRegisters(ctx, k, client, func(reader *registers.Reader) (err error) {
			trace, err = live.OnBMv2(ctx, reader)
			return err
		})
	} else {
		trace, err = live.OnXDP(ctx)
	}
	if !errors.Is(err, inspect.ErrUnsupported) && !errors.Is(err, errHeldBMv2) {
		return trace, err
	}
	trace = live.Steady(inRegisters)
	trace.Warnings = append(trace.Warnings, "this is the way of a new connection, since "+err.Error())
	return trace, nil
}

func (t *traceFlags) onEntries(k *known, file *entries.File, target string) (*tracing.Trace, error) {
	if t.from != "" {
		return nil, input.Errorf(file.Name, 0, "has the entries of one switch, so --from does not apply")
	}
	tables := file.Tables()
	frame, err := t.frame(k, tables.Site, target)
	if err != nil {
		return nil, err
	}
	return tracing.OnTables(tables, &k.Names, frame), nil
}

func (t *traceFlags) onPlan(k *known, target string) (*tracing.Trace, error) {
	plan, err := k.compile(t.settings)
	if err != nil {
		return nil, err
	}
	if t.from == "" {
		return nil, errors.New("name the node at which the packet enters with --from")
	}
	from, err := plan.place(t.from)
	if err != nil {
		return nil, fmt.Errorf("--from: %w", err)
	}
	frame, err := t.frame(k, plan.Site, target)
	if err != nil {
		return nil, err
	}
	return tracing.OnPlan(plan.Compiler, plan.network, from, &k.Names, frame), nil
}

// frame reads the packet, or makes it up.
func (t *traceFlags) frame(k *known, site address.Site, target string) ([]byte, error) {
	if t.pcap != "" {
		frame, missing, err := tracing.ReadPacket(t.pcap, t.known.options(t.env), t.packet)
		if missing > 0 {
			t.warn(fmt.Sprintf("the capture lacks the packet's last %s; they are taken for zeros",
				input.Count(missing, "byte")))
		}
		return frame, err
	}
	s := t.segment
	var isAddress bool
	s.Destination, isAddress = parseEndpoint(target, t.port)
	if !isAddress {
		content, err := t.content(k, target)
		if err != nil {
			return nil, err
		}
		s.Destination = netip.AddrPortFrom(cmp.Or(site, address.DefaultSite).Addr(content), t.port)
	}
	source := cmp.Or(t.source, traceSource6)
	if s.Destination.Addr().Unmap().Is4() {
		source = cmp.Or(t.source, traceSource4)
	}
	s.Source, isAddress = parseEndpoint(source, traceSourcePort)
	if !isAddress {
		return nil, fmt.Errorf("--source is %.60q; write it like [2001:db8::1]:40000", source)
	}
	return s.Frame()
}

// parseEndpoint reads an address, with or without a port.
func parseEndpoint(text string, port uint16) (netip.AddrPort, bool) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort, true
	}
	a, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return netip.AddrPortFrom(a, port), err == nil
}

// content gives a URL the address that a cache would connect to.
func (t *traceFlags) content(k *known, url string) (address.Content, error) {
	name, err := k.Learn(url)
	if err != nil {
		return address.Content{}, err
	}
	content, isPlanned := k.planned(name)
	if !isPlanned && !strings.HasPrefix(url, "/") && !strings.Contains(url, "://") {
		return content, fmt.Errorf("%.100q is not a URL, an IP address or a content of --plan", url)
	}
	_, query, _ := strings.Cut(url, "?")
	if _, tag, found := address.CutTag(query); found {
		content.Mask = tag
	}
	if t.tag != "" {
		content.Mask, err = address.ParseMask(t.tag)
	}
	return content, err
}
