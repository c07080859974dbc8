package target

import (
	"net/url"
	"regexp"
	"strings"
)

// registryPath matches what a client asks a container registry for.
var registryPath = regexp.MustCompile(`^/v2/(.+/(blobs|manifests|referrers|tags)/.*)?$`)

// registryIn returns the registry for which containerd asks a mirror, or "".
func registryIn(uri string) string {
	if !strings.HasPrefix(uri, "/v2/") {
		return ""
	}
	path, query, _ := strings.Cut(uri, "?")
	parameters, _ := url.ParseQuery(query) // it has the pairs that are well formed
	if !parameters.Has("ns") || !registryPath.MatchString(path) {
		return ""
	}
	return parameters.Get("ns")
}

// forRegistry resolves a request for a registry that a rule or an origin names.
func (v *Resolver) forRegistry(name, uri string) (Target, bool) {
	if base := v.Rules().Registry(name); base != "" {
		return v.derive(base, uri)
	}
	t, ok, _ := v.forName(name, uri)
	return t, ok
}
