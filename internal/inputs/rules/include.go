package rules

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"

	presets "huecache/examples/rules"
)

const presetSuffix = ".yaml"

// Presets lists the names that a file can include.
func Presets() (names []string) {
	files, _ := fs.Glob(presets.Files, "*"+presetSuffix) // the pattern is well formed
	for _, file := range files {
		names = append(names, strings.TrimSuffix(file, presetSuffix))
	}
	return names
}

// readPresets returns the rules of some presets, in an order that does not depend on that of the names.
// locate finds a place in the file that includes them.
func readPresets(names []string, locate func(place ...any) string) (all []*written, _ error) {
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		where := locate("include", slices.Index(names, name))
		text, err := presets.Files.ReadFile(name + presetSuffix)
		if err != nil {
			return nil, fmt.Errorf("%s: there is no preset %q; choose from %s",
				where, name, strings.Join(Presets(), ", "))
		}
		d, _, err := parse(name+presetSuffix, text)
		if err != nil {
			return nil, err
		}
		for _, w := range d.Rules {
			w.preset = name
			w.locate = func(...any) string { return where + ": preset " + name }
		}
		all = append(all, d.Rules...)
	}
	return all, nil
}

// fallbacksLast returns rules in the order in which they are tried.
func fallbacksLast(all []*written) []*written {
	var first, last []*written
	for _, w := range all {
		if w.Fallback {
			last = append(last, w)
		} else {
			first = append(first, w)
		}
	}
	return append(first, last...)
}
