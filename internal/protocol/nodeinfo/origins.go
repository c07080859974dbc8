package nodeinfo

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"huecache/internal/address"
)

// Origin is a server that a node may fetch from.
type Origin struct {
	// Host is the name under which clients ask for it, besides its own; *.example stands
	// for every name below example. The first origin without one takes every other name.
	Host string
	// URL is a scheme and an authority, such as https://origin.example:8443.
	URL string
}

// ParseOrigins reads origins of the form URL or HOST=URL.
func ParseOrigins(texts ...string) ([]Origin, error) {
	var origins []Origin
	for _, text := range texts {
		o := Origin{URL: text}
		if host, rest, ok := strings.Cut(text, "="); ok && !strings.Contains(host, "/") {
			o = Origin{Host: host, URL: rest}
		}
		origins = append(origins, o)
	}
	if err := CheckOrigins(origins); err != nil {
		return nil, err
	}
	return origins, nil
}

// CheckOrigins fails for a malformed origin, and for a name that two servers have.
func CheckOrigins(origins []Origin) error {
	byHost := map[string]string{}
	for _, o := range origins {
		base, err := o.Base()
		if err != nil {
			return err
		}
		host := strings.ToLower(o.Host)
		if other := byHost[host]; host != "" && other != "" && other != base {
			return fmt.Errorf("the name %s has two origins, %s and %s; give it one", host, other, base)
		}
		byHost[host] = base
	}
	return nil
}

var hostName = regexp.MustCompile(`^([\w-]+(\.[\w-]+)*\.?|\[[0-9A-Fa-f:.]+\])(:\d+)?$`)

// IsHost reports whether a text is a host name or an address, with or without a port.
func IsHost(text string) bool { return hostName.MatchString(text) }

// Base returns the origin's scheme and authority in their normal form.
func (o Origin) Base() (string, error) {
	u, err := url.Parse(o.URL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", fmt.Errorf("origin %q is not an http or https URL; write it like https://origin.example", o.URL)
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return "", fmt.Errorf("origin %q has more than a scheme, a host and a port; write it as %s://%s", u.Redacted(),
			u.Scheme, u.Host)
	}
	if name := strings.TrimPrefix(o.Host, "*."); o.Host != "" && !IsHost(name) {
		return "", fmt.Errorf("%q is not a host name; write the origin like video.example=%s or *.video.example=%[2]s",
			o.Host, o.URL)
	}
	base, err := address.Normalize(u.Scheme + "://" + u.Host)
	return strings.TrimSuffix(base, "/"), err
}
