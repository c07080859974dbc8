// Package presets holds the rules that a rules file can include by name.
package presets

import "embed"

// Files has NAME.yaml for each preset.
//
//go:embed *.yaml
var Files embed.FS
