package logformat

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"huecache/internal/inputs/input"
)

// Options settle what a log cannot say about itself. The zero value finds
// everything from the content.
type Options struct {
	// Format is one of Names, or a format in the syntax of nginx's log_format.
	Format string
	// Columns names fields by heading, key, variable or number: "time=ts,size=3".
	Columns string
	// DateOrder is "dmy" or "mdy".
	DateOrder string
	// TimeUnit is the seconds that a numeric time of 1 stands for.
	TimeUnit float64
	// Decimal is the decimal mark of sizes, as in input.Options.
	Decimal byte
}

// A parser cuts lines into fields. It may keep state from line to line.
type parser interface {
	parse(line []byte, r *record) error
	// describe names the format, and says where the lines so far had their fields.
	describe() (string, *origins)
}

// jsonDocument matches indented JSON, and an array on one line.
var jsonDocument = regexp.MustCompile(`^\s*((\[\s*)?\{ *\n|\[\{.*\}, ?\{)`)

// sampleLines is how many lines decide the format.
const sampleLines = 1000

// Remedy is what to do about a log that is not understood.
const Remedy = "describe the lines with --log-format, in nginx's log_format syntax, " +
	"or name the fields as in --log-columns time=ts,url=resource,size=4"

// formats are the parsers that a name in --log-format allows.
var formats = map[string]func(columns) parser{
	"common":   func(columns) parser { return newCommon() },
	"combined": func(columns) parser { return newCommon() },
	"squid":    func(columns) parser { return newSquid() },
	"haproxy":  func(columns) parser { return newHAProxy() },
	"json":     func(c columns) parser { return &jsonLines{columns: c} },
	"w3c":      func(c columns) parser { return &table{columns: c} },
	"csv":      func(c columns) parser { return &table{columns: c} },
	"triple":   func(columns) parser { return new(triple) },
	"ids":      func(columns) parser { return ids{anyWord: true} },
}

// Names lists the formats that Options.Format can name.
func Names() []string { return slices.Sorted(maps.Keys(formats)) }

// Validate checks the options, so that a mistake shows before a file is read.
func (o Options) Validate() error {
	_, err := o.candidates()
	return err
}

// candidates returns new parsers for the formats that the options allow, the
// preferred first.
func (o Options) candidates() ([]parser, error) {
	c, err := parseColumns(o.Columns)
	named := formats[strings.ToLower(o.Format)]
	switch {
	case err != nil:
		return nil, err
	case o.DateOrder != "" && o.DateOrder != "dmy" && o.DateOrder != "mdy":
		return nil, errors.New("--date-order must be dmy or mdy")
	case strings.Contains(o.Format, "$"):
		p, err := parseTemplate(o.Format, c)
		return []parser{p}, err
	case o.Format != "" && named == nil:
		return nil, fmt.Errorf("--log-format %.60q has no variable such as $request, and is none of %s",
			o.Format, strings.Join(Names(), ", "))
	case len(c.byNumber) > 0:
		var list []parser
		for _, delimiter := range delimiters {
			list = append(list, newNumbered(c, delimiter))
		}
		return list, nil
	case named != nil:
		return []parser{named(c)}, nil
	case o.Columns != "":
		return []parser{&jsonLines{columns: c}, &table{columns: c}}, nil
	}
	return []parser{newCommon(), newHAProxy(), newSquid(), new(jsonLines), new(table), new(triple), ids{}}, nil
}

// detect picks the parser that understands most of the first lines.
func detect(f *input.File, opts Options) (*lineReader, error) {
	candidates, err := opts.candidates()
	if err != nil {
		return nil, err
	}
	var sample [][]byte
	for line := range bytes.Lines(f.Head()) {
		line = trimLine(line)
		if len(line) > 0 && len(sample) < sampleLines {
			sample = append(sample, line)
		}
	}
	if jsonDocument.Match(f.Head()) {
		return nil, f.Errorf(0, "is JSON without a line for each request; make such lines with jq -c")
	}
	var trials []trial
	chosen := 0
	for i, p := range candidates {
		trials = append(trials, try(newLineReader(p, opts), sample))
		if t, rival := trials[i], trials[chosen]; t.understood > rival.understood ||
			rival.understood == 0 && rival.failure != nil && t.failure == nil { // a header alone
			chosen = i
		}
		// A header that names the columns beats any guess at them. Numbered columns are no guess.
		t, isTable := p.(*table)
		named := isTable && t.header != nil && len(t.columns.byNumber) == 0
		if trials[chosen].failure == nil && trials[chosen].understood > 0 || named && chosen == i {
			break
		}
	}
	if err := refusal(trials, chosen); err != nil {
		return nil, f.Errorf(0, "%w", err)
	}
	candidates, _ = opts.candidates() // they were valid above
	if p, ok := candidates[chosen].(*common); ok {
		for i, line := range sample {
			if inner := unwrap(line); len(inner) > 0 {
				sample[i] = inner
			}
		}
		p.learn(sample)
	}
	opts.DateOrder = trials[chosen].clock.order
	return newLineReader(candidates[chosen], opts), nil
}

// trial is how a parser fared with the sample.
type trial struct {
	*lineReader
	understood int
	// failure is the error of the line that got furthest, and example that line.
	failure error
	example []byte
}

func try(r *lineReader, sample [][]byte) trial {
	t := trial{lineReader: r}
	for _, line := range sample {
		if err := r.read(line); understood(err) {
			t.understood++
		} else if !errors.Is(err, errNoRequest) && progress(err) > progress(t.failure) {
			t.failure, t.example = err, line
		}
	}
	return t
}

// progress ranks errors by how much of a line must fit a format to cause them.
func progress(err error) int {
	for rank, errs := range [][]error{{nil}, {errFields, errJSON, errNoHeader}, {errTime, errQuote, errTemplate}} {
		if slices.Contains(errs, err) {
			return rank
		}
	}
	return 3
}

// refusal explains why the sample cannot be read, or returns nil. A file without
// lines is a quiet node's log.
func refusal(trials []trial, chosen int) error {
	closest := trials[chosen]
	for _, t := range trials {
		if p, ok := t.parser.(*table); ok && p.bindings == nil && p.partial != nil {
			guess, guessed := trials[chosen].parser.(*triple)
			if trials[chosen].understood == 0 && progress(closest.failure) < 3 ||
				guessed && p.contradicts(len(guess.cells)) {
				return fmt.Errorf("%w; name the fields as in --log-columns time=ts,url=resource,size=4", p.complaint())
			}
		}
		if progress(t.failure) > progress(closest.failure) {
			closest = t
		}
	}
	switch {
	case trials[chosen].understood > 0 || trials[chosen].failure == nil:
		return nil
	case errors.Is(closest.failure, errDateOrder):
		return fmt.Errorf("in %.200q, %w", closest.example, closest.failure)
	case progress(closest.failure) == 1:
		return fmt.Errorf("no line at its start is understood, such as %.200q; %s", closest.example, Remedy)
	}
	return fmt.Errorf("no line at its start is understood; in %.200q, %w; %s", closest.example, closest.failure, Remedy)
}
