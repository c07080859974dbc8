package direct

import (
	"bytes"
	"encoding/xml"
	"errors"
	"html"
	"io"
	"regexp"
	"slices"
	"strings"
)

// segmentElements have attributes that hold the URL, or the template, of media.
var (
	segmentElements = []string{
		"SegmentTemplate", "SegmentURL", "Initialization", "RepresentationIndex", "BitstreamSwitching",
	}
	segmentAttributes = []string{"media", "initialization", "index", "bitstreamSwitching", "sourceURL"}
	licenceElements   = []string{"laurl", "certurl", "authzurl"}
	xmlAttribute      = regexp.MustCompile(`([^\s=]+)\s*=\s*("[^"]*"|'[^']*')`)
)

// mpd splices changes into a manifest, whose other bytes stay as they are.
type mpd struct {
	title
	source, out []byte
	copied      int64 // the part of source that out covers
}

func (m *mpd) replace(start, end int64, text string) {
	m.out = append(append(m.out, m.source[m.copied:start]...), text...)
	m.copied = end
}

// rewriteDASH gives an MPD a top-level BaseURL under the title's name, which
// moves every relative URL, and moves the absolute ones. What is not an MPD in
// UTF-8 stays as it is.
func rewriteDASH(source []byte, t title) []byte {
	m := mpd{title: t, source: source}
	decoder := xml.NewDecoder(bytes.NewReader(source))
	var namespace string
	var prefix string // of the root element, with its colon
	hasBase := false
	for depth := 0; ; {
		start := decoder.InputOffset()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return append(m.out, source[m.copied:]...)
		} else if err != nil {
			return source
		}
		if _, ok := token.(xml.EndElement); ok {
			depth--
		}
		element, ok := token.(xml.StartElement)
		if !ok {
			continue
		}
		end := decoder.InputOffset()
		tag := string(source[start:end])
		switch name := element.Name.Local; {
		case depth == 0 && name != "MPD":
			return source
		case depth == 0:
			namespace, prefix = element.Name.Space, tag[1:strings.Index(tag, "MPD")]
		case slices.Contains(licenceElements, strings.ToLower(name)): // or the BaseURL would move it
			if err := m.text(decoder, element, tag, m.keep); err != nil {
				return source
			}
			continue
		case element.Name.Space != namespace:
		case name == "BaseURL":
			rewrite := func(text string) string {
				moved, _ := m.move(text)
				return moved
			}
			if depth == 1 { // only a top-level one is relative to the manifest itself
				hasBase, rewrite = true, m.resolve
			}
			if err := m.text(decoder, element, tag, rewrite); err != nil {
				return source
			}
			continue
		case depth == 1 && !hasBase && name != "ProgramInformation": // the schema's order
			m.replace(start, start, "<"+prefix+"BaseURL>"+html.EscapeString(t.resolve("./"))+"</"+prefix+"BaseURL>")
			hasBase = true
		case slices.Contains(segmentElements, name):
			m.replace(start, end, xmlAttribute.ReplaceAllStringFunc(tag, m.attribute))
		}
		depth++
	}
}

// text reads the rest of an element, and rewrites its text.
func (m *mpd) text(decoder *xml.Decoder, element xml.StartElement, tag string, rewrite func(string) string) error {
	start, text := decoder.InputOffset(), ""
	err := decoder.DecodeElement(&text, &element)
	if err != nil || strings.HasSuffix(tag, "/>") {
		return err
	}
	text = strings.TrimSpace(text)
	if moved := rewrite(text); moved != text {
		m.replace(start, int64(bytes.LastIndex(m.source[:decoder.InputOffset()], []byte("</"))),
			html.EscapeString(moved))
	}
	return nil
}

func (m *mpd) attribute(text string) string {
	parts := xmlAttribute.FindStringSubmatch(text)
	name, quote, value := parts[1], parts[2][:1], parts[2][1:len(parts[2])-1]
	if moved, ok := m.move(value); ok && slices.Contains(segmentAttributes, name) {
		return name + "=" + quote + moved + quote
	}
	return text
}
