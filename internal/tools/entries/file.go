package entries

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
)

// File holds entries that are valid, and whose keys differ.
type File struct {
	Name string
	// The lines are 0 for entries that come from no text. The content table has its own
	// form, since it may have millions of entries.
	rules   map[steer.Key]located[steer.Action]
	content map[address.Hash]located[address.Node]
}

type located[T any] struct {
	value T
	line  int32
}

// NewFile returns a file without entries.
func NewFile(name string) *File {
	return &File{name, map[steer.Key]located[steer.Action]{}, map[address.Hash]located[address.Node]{}}
}

// Add checks an entry, and adds it. An entry may be repeated, but not contradicted.
func (f *File) Add(line int, e steer.Entry) error {
	if err := e.Validate(); err != nil {
		return err
	}
	if e.Key.Table == steer.ContentTable {
		return add(f.content, e.Key.Hash, located[address.Node]{e.Action.Node, int32(line)}, e.Key)
	}
	return add(f.rules, e.Key, located[steer.Action]{e.Action, int32(line)}, e.Key)
}

func add[K, V comparable](table map[K]located[V], key K, next located[V], name steer.Key) error {
	earlier, exists := table[key]
	if !exists {
		table[key] = next
	} else if earlier.value != next.value {
		return fmt.Errorf("line %d has another entry for %s; keep one of them", earlier.line, name)
	}
	return nil
}

// all yields the entries with their lines, in any order.
func (f *File) all(yield func(steer.Entry, int) bool) {
	for key, at := range f.rules {
		if !yield(steer.Entry{Key: key, Action: at.value}, int(at.line)) {
			return
		}
	}
	for hash, at := range f.content {
		if !yield(steer.NewContentEntry(hash, at.value).Entry(), int(at.line)) {
			return
		}
	}
}

// Len counts the entries.
func (f *File) Len() int { return len(f.rules) + len(f.content) }

// Tables returns the entries as a switch's tables.
func (f *File) Tables() *steer.Tables {
	return steer.Collect(func(yield func(steer.Entry) bool) {
		f.all(func(e steer.Entry, _ int) bool { return yield(e) })
	})
}

// IsWhole reports whether the file describes a whole switch, as a plan or a full dump does.
func (f *File) IsWhole() bool {
	var has [steer.NumTables]bool
	for key := range f.rules {
		has[key.Table] = true
	}
	return has[steer.SiteTable] && has[steer.NodeTable]
}

var (
	protobufText = regexp.MustCompile(`\A(?:\s|#.*)*(?:device_id|updates|election_id|role|atomicity)\b`)
	jsonText     = regexp.MustCompile(`\A\s*[{\[]`)
)

// IsPlan reports whether a text is a JSON object with a placement, and so no file of entries.
func IsPlan(text []byte) bool {
	var plan struct{ Placement *struct{} }
	return jsonText.Match(text) && json.Unmarshal(text, &plan) == nil && plan.Placement != nil
}

// Read reads entries as text, as JSON or as a P4Runtime WriteRequest, whichever the text is.
// The error names the file and the line of the first wrong entry.
func (n *Names) Read(name string, text []byte) (*File, error) {
	read := n.readLines
	if protobufText.Match(text) {
		read = p4rt.ReadText
	} else if jsonText.Match(text) {
		read = n.readJSON
	}
	f := NewFile(name)
	line, err := read(text, f.Add)
	if err != nil {
		return nil, input.Errorf(name, line, "%w", err)
	}
	return f, nil
}

func (n *Names) readLines(text []byte, each func(int, steer.Entry) error) (number int, _ error) {
	for line := range bytes.Lines(text) {
		number++
		words, err := Words(string(line))
		if err == nil && len(words) > 0 {
			err = n.parseFor(each, number, words)
		}
		if err != nil {
			return number, err
		}
	}
	return 0, nil
}

func (n *Names) parseFor(each func(int, steer.Entry) error, line int, words []string) error {
	e, err := n.Parse(words)
	if err != nil {
		return err
	}
	return each(line, e)
}

func (n *Names) readJSON(text []byte, each func(int, steer.Entry) error) (line int, _ error) {
	// This finds any fault of syntax, with its offset in the whole text.
	var outline struct{ Entries *[]struct{} }
	err := json.Unmarshal(text, &outline)
	if err == nil && outline.Entries == nil {
		err = errors.New(`has neither "entries" nor "placement"`)
	}
	if err != nil {
		return input.JSONLine(text, err),
			fmt.Errorf("%w; give the output of 'huecache table dump --json' or 'huecache plan --json'", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := enterEntries(decoder); err != nil {
		return 0, err
	}
	counted, line := 0, 1
	for decoder.More() {
		start := int(decoder.InputOffset())
		start += max(0, bytes.IndexByte(text[start:], '{'))
		line += bytes.Count(text[counted:start], []byte("\n"))
		counted = start
		var row map[string]any
		if err := decoder.Decode(&row); err != nil {
			return line, err
		}
		if err := n.parseFor(each, line, wordsOf(row)); err != nil {
			return line, err
		}
	}
	return 0, nil
}

// enterEntries reads up to the first row.
func enterEntries(decoder *json.Decoder) error {
	if _, err := decoder.Token(); err != nil {
		return err
	}
	for decoder.More() {
		name, err := decoder.Token()
		if err != nil {
			return err
		}
		if name == "entries" {
			_, err := decoder.Token()
			return err
		}
		if err := decoder.Decode(new(json.RawMessage)); err != nil {
			return err
		}
	}
	return errors.New(`write "entries" in lower case`)
}

func wordsOf(row map[string]any) []string {
	words := []string{"", ""}
	for name, value := range row {
		if value == nil {
			value = ""
		}
		switch name {
		case "table":
			words[0] = fmt.Sprint(value)
		case "key":
			words[1] = fmt.Sprint(value)
		case "name", "node_name":
		default:
			words = append(words, fmt.Sprint(name, "=", value))
		}
	}
	return words
}
