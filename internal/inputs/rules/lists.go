package rules

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"

	"huecache/internal/inputs/input"
)

// readList reads hosts in the format of the cache-domains project: a text file with one on each
// line, or the index of such files, as in cache_domains.json#steam. Each becomes an http origin.
func (s *Set) readList(dir, name string) ([]pattern, error) {
	path, service, _ := strings.Cut(name, "#")
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	if !strings.EqualFold(filepath.Ext(path), ".json") && service == "" {
		return s.readHosts(path)
	}
	text, err := s.read(path)
	if err != nil {
		return nil, err
	}
	var index struct {
		Services []struct {
			Name  string   `json:"name"`
			Files []string `json:"domain_files"`
		} `json:"cache_domains"`
	}
	if err := json.Unmarshal(text, &index); err != nil {
		return nil, input.Errorf(path, input.JSONLine(text, err), "this is no cache-domains index: %w", err)
	}
	var all []pattern
	var names []string
	found := false
	for _, listed := range index.Services {
		names = append(names, listed.Name)
		if service != "" && service != listed.Name {
			continue
		}
		found = true
		for _, file := range listed.Files {
			hosts, err := s.readHosts(filepath.Join(filepath.Dir(path), file))
			all = append(all, hosts...)
			if err != nil {
				return nil, err
			}
		}
	}
	if !found {
		return nil, fmt.Errorf("%s has no service %q; it has %q", path, service, names)
	}
	return all, nil
}

func (s *Set) readHosts(path string) (hosts []pattern, _ error) {
	text, err := s.read(path)
	if err != nil {
		return nil, err
	}
	if len(text) == 0 {
		return nil, fmt.Errorf("%s is empty, as after a failed download; if that is meant, put a comment into it", path)
	}
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		p, err := parsePattern("http://" + line)
		if strings.ContainsAny(line, "/ \t,;") {
			err = fmt.Errorf("%.100q is more than a host's name; give one on each line", line)
		}
		hosts = append(hosts, p)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
	}
	return hosts, nil
}
