package rules

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"time"

	"huecache/internal/durable"
)

// maxRetired bounds the marks that are kept for rules which are gone, and may come back.
const maxRetired = 256

// Store describes the store that a Source's rules govern.
type Store struct {
	// File is where the rules are remembered.
	File string
	// Bases returns the origins that are also served without a rule. A controller may change them.
	Bases  func() []string
	Logger *slog.Logger
	// Now is the clock by which objects are dated.
	Now func() time.Time
}

// memory is the rules under which a store was filled. Losing its file is safe: each rule then
// stores under its own Mark, and what it had stored under an earlier lifetime is fetched anew.
type memory struct {
	store Store
	known bool // whether the store has had the rules of this release
	last  *Set
	marks []usedMark
	saved []byte
}

type memoryFile struct {
	Rules json.RawMessage `json:"rules,omitzero"`
	Marks []usedMark      `json:"marks"`
}

// usedMark is what a rule has stored under.
type usedMark struct {
	Name      string    `json:"name"`
	Shape     string    `json:"shape"`
	Mark      string    `json:"mark"`
	StoreMark string    `json:"store_mark"`
	Retimed   time.Time `json:"retimed,omitzero"`
}

func openMemory(store Store) *memory {
	m := &memory{store: store}
	if err := m.read(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		store.Logger.Warn("the earlier rules are unknown; what they stored under another lifetime will be fetched anew",
			"file", store.File, "error", err)
	}
	return m
}

func (m *memory) read() (err error) {
	m.saved, err = os.ReadFile(m.store.File)
	if err != nil {
		return err
	}
	var file memoryFile
	if err := json.Unmarshal(m.saved, &file); err != nil {
		return err
	}
	m.marks = file.Marks
	if file.Rules != nil {
		m.last, err = unpack(file.Rules)
	}
	m.known = err == nil
	return err
}

// follow takes rules that are not in use yet, and gives each the mark that its objects have.
func (m *memory) follow(s *Set) {
	if m.known {
		for _, loss := range Losses(m.last, s, m.store.Bases()) {
			m.store.Logger.Warn("the new rules discard stored objects", "change", loss)
		}
	}
	var marks []usedMark
	for _, r := range s.all() {
		if r.Lifetime == 0 {
			continue
		}
		if used, ok := m.earlier(r); ok {
			r.StoreMark, r.Retimed = used.StoreMark, used.Retimed
			if used.Mark != r.Mark {
				r.Retimed = m.store.Now()
			}
		}
		marks = append(marks, usedMark{r.Name, r.shape, r.Mark, r.StoreMark, r.Retimed})
	}
	retired := slices.DeleteFunc(m.marks, func(old usedMark) bool {
		return slices.ContainsFunc(marks, func(u usedMark) bool { return u.Name == old.Name && u.Shape == old.Shape })
	})
	m.marks = append(marks, retired[:min(len(retired), maxRetired)]...)
	m.last, m.known = s, true
	if err := m.save(); err != nil {
		m.store.Logger.Warn("cannot save the rules; after a restart, a changed lifetime will discard objects",
			"error", err)
	}
}

// earlier finds a rule that has differed at most in its lifetime: the same one, or one that was renamed or split.
func (m *memory) earlier(r *Rule) (usedMark, bool) {
	for _, fits := range []func(usedMark) bool{
		func(u usedMark) bool { return u.Shape == r.shape && u.Name == r.Name },
		func(u usedMark) bool { return u.Mark == r.Mark },
		func(u usedMark) bool { return u.Shape == r.shape },
	} {
		if i := slices.IndexFunc(m.marks, fits); i >= 0 {
			return m.marks[i], true
		}
	}
	return usedMark{}, false
}

func (m *memory) save() error {
	data, err := json.Marshal(memoryFile{m.last.Packed(), m.marks})
	if err != nil || bytes.Equal(data, m.saved) {
		return err
	}
	if err := durable.Replace(m.store.File, data); err != nil {
		return err
	}
	m.saved = data
	return nil
}
