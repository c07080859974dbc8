package deploy

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/input"
	"huecache/internal/protocol/pki"
)

// The names of a bundle's files. Most of them are installed under these names in configDir.
const (
	manifestFile     = "bundle.json"
	cacheEnv         = "cache.env"
	cacheCert        = "cache.pem"
	cacheDropIn      = "cache-service.conf"
	switchEnv        = "switch.env"
	switchCert       = "switch.pem"
	routesConfig     = "routes.json"
	birdConfig       = "bird.conf"
	controllerEnv    = "controller.env"
	controllerConfig = "controller.yaml"
	controllerCert   = "controller.pem"
	controllerDir    = "controller.d/"
	revocations      = pki.RevokedFile

	configDir = "/etc/huecache/"
)

const bundleFormat = 1

// files are the contents of a bundle, by name.
type files map[string][]byte

func (f files) names() []string { return slices.Sorted(maps.Keys(f)) }

// manifest says which host a bundle is for.
type manifest struct {
	Format     int          `json:"format"`
	Name       string       `json:"name"`
	ID         address.Node `json:"id,omitempty"`
	Addresses  []netip.Addr `json:"addresses"`
	Interfaces []string     `json:"interfaces,omitempty"`
	Metrics    netip.Addr   `json:"metrics"`
}

// Bundle is one host's bundle.
type Bundle struct {
	manifest manifest
	files    files
}

// pack returns an archive that depends on nothing but the files. The manifest comes last,
// so that an archive which is cut short between two files lacks it.
func pack(contents files) []byte {
	names := slices.DeleteFunc(contents.names(), func(name string) bool { return name == manifestFile })
	var buffer bytes.Buffer
	archive := tar.NewWriter(&buffer)
	// Writing to a buffer cannot fail, and every name fits a header.
	for _, name := range append(names, manifestFile) {
		_ = archive.WriteHeader(&tar.Header{
			Name: name, Mode: 0o600, Size: int64(len(contents[name])), ModTime: time.Unix(0, 0),
		})
		_, _ = archive.Write(contents[name])
	}
	_ = archive.Close()
	return buffer.Bytes()
}

var controllerDirFile = regexp.MustCompile(`^` + regexp.QuoteMeta(controllerDir) + `[a-z-]+$`)

// Unpack reads a bundle. It refuses a name that no bundle has, so nothing can be installed in another place.
func Unpack(r io.Reader) (*Bundle, error) {
	const remedy = "give a file from 'huecache bundle', or copy it again"
	b := &Bundle{files: files{}}
	archive := tar.NewReader(r)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			b.files[header.Name], err = io.ReadAll(archive)
		}
		if err != nil {
			return nil, fmt.Errorf("this is no whole bundle (%w); %s", err, remedy)
		}
	}
	if json.Unmarshal(b.files[manifestFile], &b.manifest) != nil {
		return nil, fmt.Errorf("this is no whole bundle; %s", remedy)
	}
	if b.manifest.Format != bundleFormat {
		return nil, fmt.Errorf("the bundle has format %d, and this release reads format %d; upgrade the package",
			b.manifest.Format, bundleFormat)
	}
	for _, name := range b.files.names() {
		if _, known := destinationOf(name); !known {
			return nil, fmt.Errorf("this release knows no file '%s' in a bundle; %s", input.Printable(name), remedy)
		}
	}
	return b, nil
}
