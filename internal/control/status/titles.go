package status

import (
	"fmt"
	"strings"

	"huecache/internal/inputs/input"
)

// Titles sums up the entries that follow the copies.
type Titles struct {
	// Located counts the titles that have a keeper, and Max is the configuration's bound.
	Located int `json:"located"`
	Max     int `json:"max"`
	// Writes counts their table updates in this term. Waiting counts those that the budget holds back.
	Writes  int64 `json:"writes"`
	Waiting int   `json:"waiting"`
}

// Title says why a title is located where it is.
type Title struct {
	// Bytes is what has lately been asked for of it.
	Bytes int64 `json:"bytes"`
	// Keepers names the nodes to which switches send its viewers. Without any, it is not located.
	Keepers []string `json:"keepers"`
	// Why gives the reasons, a sentence each.
	Why []string `json:"why"`
}

func (s *Status) titleFacts() []fact {
	t := s.Titles
	if t == nil {
		return nil
	}
	detail := input.Count(t.Writes, "write") + " to switches"
	if t.Waiting > 0 {
		detail += fmt.Sprintf("; %d wait for titles.writes_per_second", t.Waiting)
	}
	if t.Located >= t.Max {
		detail += "; titles.max is reached"
	}
	return []fact{{"Located titles", fmt.Sprint(t.Located), detail}}
}

// Keepers words where switches send a content's viewers.
func (l Location) Keepers() string {
	if l.Title == nil || len(l.Title.Keepers) == 0 {
		return "-"
	}
	return fmt.Sprintf("%s (%s asked for)", strings.Join(l.Title.Keepers, ", "), size(l.Title.Bytes))
}
