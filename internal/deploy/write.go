package deploy

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"huecache/internal/durable"
)

const bundleSuffix = ".tar"

// WriteOptions say where [Network.Write] works.
type WriteOptions struct {
	// Bundles is the directory of the bundles, and Certs that of the authority.
	Bundles, Certs string
	// Life is how long a new certificate lasts. Renew replaces them all.
	Life  time.Duration
	Renew bool
}

// The states of a [Change].
const (
	New       = "new"
	Changed   = "changed"
	Unchanged = "unchanged"
	Removed   = "removed"
)

// Change says what became of one host's bundle.
type Change struct {
	Host  string `json:"host"`
	File  string `json:"file"`
	State string `json:"state"`
	// Files are the files in a changed bundle that are new, different or gone.
	Files []string `json:"files,omitempty"`
}

// Report is the result of [Network.Write].
type Report struct {
	Bundles []Change `json:"bundles"`
	// Notes tell the operator what was assumed, and what is left to do.
	Notes []string `json:"notes,omitempty"`
}

// Write brings a directory of bundles up to date. It leaves a bundle alone unless its contents must change.
func (n *Network) Write(options WriteOptions) (*Report, error) {
	previous, err := readBundles(options)
	if err != nil {
		return nil, err
	}
	issuer, err := openIssuer(options)
	if err != nil {
		return nil, err
	}
	if _, err := issuer.certificate(adminIdentity); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(options.Bundles, 0o700); err != nil {
		return nil, err
	}
	report := &Report{Notes: n.Notes()}
	for _, h := range n.hosts {
		contents, err := issuer.certificatesOf(h)
		if err != nil {
			return nil, err
		}
		if len(contents) == 0 {
			continue // the node is a switch on another host, and has no cache
		}
		maps.Copy(contents, n.settingsOf(h))
		path := filepath.Join(options.Bundles, bundleName(h.name))
		if err := report.update(h, path, previous[path], contents); err != nil {
			return nil, err
		}
		delete(previous, path)
	}
	for _, path := range slices.Sorted(maps.Keys(previous)) {
		if err := report.remove(path, previous[path].manifest.Name); err != nil {
			return nil, err
		}
	}
	report.Notes = append(report.Notes, issuer.notes...)
	return report, nil
}

// bundleName returns a file name that is safe whatever the host's name, and is neither hidden nor like a flag.
func bundleName(host string) string {
	name := url.QueryEscape(host)
	if name[0] == '-' || name[0] == '.' {
		name = fmt.Sprintf("%%%X%s", name[0], name[1:])
	}
	return name + bundleSuffix
}

// readBundles returns the bundles that an earlier run wrote, by path.
func readBundles(options WriteOptions) (map[string]*Bundle, error) {
	entries, err := os.ReadDir(options.Bundles)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	bundles := map[string]*Bundle{}
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), bundleSuffix) {
			continue
		}
		path := filepath.Join(options.Bundles, entry.Name())
		content, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		b, err := Unpack(bytes.NewReader(content))
		if err != nil {
			return nil, fmt.Errorf("%s is damaged, or is no bundle of this release; move it away", path)
		}
		if !issuedBundle(options.Certs, b) {
			return nil, fmt.Errorf("%s does not hold the authority that made %s, and running hosts would refuse "+
				"another; restore it or name it with --certs, or delete the bundles to start a new network",
				options.Certs, path)
		}
		if b.manifest.Name != "" && entry.Name() == bundleName(b.manifest.Name) { // and is not somebody's copy
			bundles[path] = b
		}
	}
	return bundles, nil
}

// update writes a host's bundle if it differs from the previous one, which may be nil.
func (r *Report) update(h *host, path string, previous *Bundle, contents files) error {
	change := Change{Host: h.name, File: path, State: New}
	if previous != nil {
		change.Files = differences(previous.files, contents)
		change.State = Changed
		if len(change.Files) == 0 {
			change.State = Unchanged
		}
		if id := manifestOf(h).ID; id != previous.manifest.ID {
			r.Notes = append(r.Notes, fmt.Sprintf("The ID of %q has changed from %d to %d, and with it its pool.",
				h.name, previous.manifest.ID, id))
		}
	}
	r.Bundles = append(r.Bundles, change)
	if change.State == Unchanged {
		return nil
	}
	return durable.Replace(path, pack(contents))
}

func (r *Report) remove(path, name string) error {
	r.Bundles = append(r.Bundles, Change{Host: name, File: path, State: Removed})
	r.Notes = append(r.Notes, fmt.Sprintf("%q has left. Purge the package on its host. Its certificates are good "+
		"until you revoke them with 'huecache certs --revoke', and then write and install the bundles again.", name))
	return os.Remove(path)
}

// differences returns the names of the files that are not the same in both.
func differences(before, after files) []string {
	all := maps.Clone(before)
	maps.Copy(all, after)
	return slices.DeleteFunc(all.names(), func(name string) bool { return bytes.Equal(before[name], after[name]) })
}

// Notes tell the operator what the bundles assume, and what they leave out.
func (n *Network) Notes() (notes []string) {
	if assumedLinks(&n.config) != nil {
		notes = append(notes, fmt.Sprintf(
			"The file has no links and no topology, so every two nodes count as %d ms apart.", assumedDelayMS))
	}
	for _, h := range n.hosts {
		if h.hasPool() && !h.runsSwitch() {
			notes = append(notes, fmt.Sprintf(
				"The switch of %q is in no bundle, since its host lists no interfaces. Set it up by hand.", h.name))
		}
	}
	return notes
}

// Hosts returns the number of hosts.
func (n *Network) Hosts() int { return len(n.hosts) }
