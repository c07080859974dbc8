package logformat

import (
	"strings"
	"testing"
)

func TestNumberedColumnsAreReadWhateverTheOtherCellsHold(t *testing.T) {
	agents := []string{"Mozilla/5.0 (Windows NT; Win64; x64)", "Mozilla (KHTML, like Gecko)", "a|b c", "curl"}
	for _, delimiter := range []string{"\t", ",", ";", "|", " "} {
		for _, above := range []string{"", "# made by the CDN, daily; see its manual | page one\n", "Raw log\n"} {
			for _, agent := range agents {
				row := strings.Join([]string{"key", "300", agent, "US", "a", "b"}, delimiter) + "\n"
				text := above + row + row
				got, _, err := read(text, Options{Columns: "id=1,size=2"})
				if got != "0  key 300; 0  key 300" || err != nil {
					t.Errorf("%q gives %q, %v", text, got, err)
				}
			}
		}
	}
}

func TestNumberedColumnsMayHaveAHeader(t *testing.T) {
	const text = "when|what|len|status|agent\n7|key|300|200|a; b\n8|key|300|404|a; b\n"
	for _, columns := range []string{"time=1,id=2,size=3", "time=when,id=2,size=3"} {
		got, account, err := read(text, Options{Columns: columns})
		if got != "7  key 300" || account.NotOK != 1 || account.Skipped != nil || err != nil {
			t.Errorf("%s gives %q, %+v, %v", columns, got, account, err)
		}
	}
}
