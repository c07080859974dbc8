package logformat

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"testing"

	"huecache/internal/inputs/input"
)

// may is 2024-05-01 10:00:00 UTC, the time of the samples.
const may = 1714557600

// read returns the entries of a log, as "time client target size" with the time
// counted from may, and "@offset/total" after a part.
func read(text string, opts Options) (string, Account, error) {
	f, err := input.New("f", strings.NewReader(text), input.Options{Binary: IsBinary})
	if err != nil {
		return "", Account{}, err
	}
	defer f.Close()
	r, err := NewReader(f, opts)
	var entries []string
	for err == nil {
		var e *Entry
		e, err = r.Next()
		if errors.Is(err, io.EOF) {
			return strings.Join(entries, "; "), r.Account(), nil
		} else if err == nil {
			entries = append(entries, spell(e))
		}
	}
	return "", Account{}, err
}

func spell(e *Entry) string {
	text := fmt.Sprintf("%.6g %s %s%s", math.Mod(e.Time, may), e.Client, e.Host, e.Target)
	if len(e.Query) > 0 {
		text += "?" + string(e.Query)
	}
	text += fmt.Sprint(" ", e.Size)
	if e.Partial {
		text += fmt.Sprintf("@%d/%d", e.Offset, e.Total)
	}
	return text
}

const (
	request  = `[01/May/2024:12:00:00 +0200] "GET /a?v=1 HTTP/1.1" 200 1000`
	part     = `[01/May/2024:10:00:00 +0000] "GET /a HTTP/1.1" 206 100 "-" "curl/8"`
	combined = `192.0.2.1 - - ` + request + ` "https://www.example.net/" "curl \"8\""`

	bare     = "0 192.0.2.1 /a?v=1 1000"
	withHost = "0 192.0.2.1 h.example/a?v=1 1000"
	absolute = "0 192.0.2.1 http://h.example/a?v=1 1000"
)

type sample struct {
	text, want string
	opts       Options
}

var samples = map[string]sample{
	"common":          {text: `host.example - John Doe ` + request, want: "0 host.example /a?v=1 1000"},
	"combined":        {text: combined, want: bare},
	"forwarded":       {text: `192.0.2.1, 10.0.0.1 - - ` + request, want: "0 192.0.2.1, /a?v=1 1000"},
	"user with a dot": {text: `192.0.2.1 - john.doe ` + request, want: bare},
	"host first":      {text: "h.example " + combined, want: withHost},
	"host and port": {text: "h.example:443 2001:db8::1 - - " + request,
		want: "0 2001:db8::1 h.example:443/a?v=1 1000"},
	"host second":      {text: "192.0.2.1 h.example - " + request, want: withHost},
	"host labelled":    {text: combined + ` rt=0.1 up="o.example:80" host="h.example"`, want: withHost},
	"Varnish":          {text: strings.Replace(combined, "/a", "http://h.example/a", 1), want: absolute},
	"range":            {text: `192.0.2.1 - - ` + part + ` "bytes=500-"`, want: "0 192.0.2.1 /a 100@500/-1"},
	"BSD syslog":       {text: "May  1 10:00:00 edge1 nginx[7]: h.example " + combined, want: withHost},
	"rsyslog":          {text: "2024-05-01T10:00:00.1+00:00 edge1 nginx: " + combined, want: bare},
	"RFC 5424":         {text: `<190>1 2024-05-01T10:00:00Z edge1 nginx 7 - [m x="1"] ` + combined, want: bare},
	"Fastly's classic": {text: `<134>2024-05-01T10:00:00Z cache-1 log[9]: 192.0.2.1 "-" "-" ` + request, want: bare},
	"unknown prefix":   {text: "May  1 10:00:00 edge1 nginx " + combined, want: bare},
	"Compose":          {text: "web-1  | h.example " + combined, want: withHost},
	"stamped":          {text: "2024-05-01T10:00:00.1Z " + combined, want: bare},
	"unset forwarder":  {text: "- " + combined, want: bare},
	"Kubernetes":       {text: "2024-05-01T10:00:00.1Z stdout F " + combined, want: bare},
	"Docker":           {text: fmt.Sprintf(`{"log":%q,"stream":"stdout"}`, combined+"\n"), want: bare},
	"lancache": {
		text: `[steam] 192.0.2.1 / - - - ` + part + ` "MISS" "h.example" "bytes=0-99"`,
		want: "0 192.0.2.1 h.example/a 100@0/-1"},
	"Squid": {
		text: "1714557600.000     12 192.0.2.1 TCP_MISS/200 1000 GET http://h.example/a?v=1 - HIER_DIRECT/192.0.2.9 " +
			"text/html\n" +
			"1714557601.000 90 192.0.2.1 TCP_TUNNEL/200 4000 CONNECT h.example:443 - HIER_DIRECT/192.0.2.9 -",
		want: absolute},
	"Traffic Server's extended": {
		text: `192.0.2.1 - - [01/May/2024:10:00:00 -0000] "GET http://h.example/a?v=1 HTTP/1.1" 200 1000 200 ` +
			`1000 0 0 80 200 90 210 0`,
		want: absolute},
	"HAProxy": {
		text: `<134>May  1 10:00:00 haproxy[4]: 2001:db8::1:52358 [01/May/2024:10:00:00.250] f~ b/s 0/0/0/3/3 ` +
			`206 335 - - ---- ` +
			`1/1/0/0/0 0/0 {h.example|bytes=100-199} {bytes 100-199/900} "GET /a HTTP/1.1"` + "\n" +
			`192.0.2.1:5 [01/May/2024:10:00:01.000] f f/<NOSRV> -1/-1/-1/-1/0 -1 0 - - CR-- 1/1/0/0/0 0/0 "<BADREQ>"`,
		want: "0.25 2001:db8::1 h.example/a 100@100/900"},
	"W3C": {
		text: "#Version: 1.0\n#Fields: " +
			"date time c-ip cs-method cs(Host) cs-uri-stem cs-uri-query sc-status sc-bytes\n" +
			"2024-05-01 10:00:00 192.0.2.1 GET h.example /a v=1 200 1000\n#Date: 2024-05-01 10:00:00\n" +
			"#Fields: sc-bytes time cs(User-Agent) cs-uri\n5 10:00:02 \"a b\" /b",
		want: withHost + "; 2  /b 5"},
	"CloudFront": {
		text: "#Fields: date time sc-bytes c-ip cs(Host) cs-uri-stem sc-status x-host-header time-taken " +
			"sc-range-start\n" +
			"2024-05-01\t10:00:00\t100\t192.0.2.1\td1.example\t/a\t206\th.example\t0.1\t700",
		want: "0 192.0.2.1 h.example/a 100@700/-1"},

	"Cloudflare": {
		text: `{"ClientIP":"192.0.2.1","ClientRequestHost":"h.example","ClientRequestMethod":"GET",` +
			`"ClientRequestPath":"/a",` +
			`"ClientRequestURI":"/a?v=1","EdgeResponseBytes":1400,"EdgeResponseBodyBytes":1000,` +
			`"OriginResponseStatus":304,` +
			`"EdgeResponseStatus":200,"EdgeStartTimestamp":1714557600000000000}`,
		want: withHost},
	"Fastly": {
		text: `<134>2024-05-01T10:00:00Z cache-1 log[9]: {"timestamp":"2024-05-01T10:00:00+0000",` +
			`"client_ip":"192.0.2.1",` +
			`"host":"h.example","url":"/a?v=1","request_method":"GET","response_status":200,"response_body_size":1000}`,
		want: withHost},
	"Caddy": {
		text: `{"ts":1714557600.5,"request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET",` +
			`"host":"h.example",` +
			`"uri":"/a","tls":{"server_name":"x.example"}},"bytes_read":0,"size":100,"status":206,` +
			`"resp_headers":{"Content-Range":["bytes 0-99/300"],"Date":["Wed, 01 May 2024 10:00:00 GMT"]}}`,
		want: "0.5 192.0.2.1 h.example/a 100@0/300"},
	"Traefik": {
		text: `{"ClientAddr":"192.0.2.1:5","ClientHost":"192.0.2.1","DownstreamContentSize":1000,` +
			`"DownstreamStatus":200,` +
			`"OriginStatus":0,"RequestContentSize":0,"RequestHost":"h.example","RequestMethod":"GET",` +
			`"RequestPath":"/a?v=1","StartUTC":"2024-05-01T10:00:00Z","time":"2024-05-01T10:00:09Z"}`,
		want: withHost},
	"nginx's JSON": {
		text: `{"time_local":"01/May/2024:10:00:00 +0000","remote_addr":"192.0.2.1","http_host":"h.example",` +
			`"host":"edge1",` +
			`"uri":"\/a","args":"v=1","status":"200","body_bytes_sent":"1000","http_user_agent":"\x22"}` + "\n" +
			`{"request":"GET /b HTTP/1.1","response_status":404.0,"bytes_sent":1}`,
		want: withHost},
	"Elastic's schema": {
		text: `{"@timestamp":"2024-05-01T10:00:00Z","time":0.2,"client":{"ip":"192.0.2.1"},"host":{"name":"edge1"},` +
			`"url":{"domain":"h.example","original":"/a?v=1"},"http":{"request":{"method":"GET","body":{"bytes":7}},` +
			`"response":{"status_code":200,"body":{"bytes":1000}}}}`,
		want: withHost},
	"JSON array": {text: "[\n{\"id\": 7, \"size\": 1e3},\n{\"id\": 8, \"size\": 2.0}\n]", want: "0  7 1000; 0  8 2"},
	"JSON by name": {
		text: `{"at": 1714557600000, "o": {"res": "/a", "len": 9}, "url": "/other"}`, want: "0  /a 9",
		opts: Options{Columns: "time=at, url=o.res, size=o.len"}},

	"triple":        {text: "# a comment\n0 a 10\n9\tb\t1\n9 a 10 0", want: "0  a 10; 9  b 1; 9  a 10"},
	"header":        {text: "A title\n\ntime,op,id,size\n3,1,100,5000", want: "3  100 5000"},
	"only a header": {text: "time,id,size"},
	"units":         {text: "Time (ms);URL;Size in kB\n1500;\"/a;b\";1,5", want: "1.5  /a;b 1500"},
	"thousands":     {text: "time;id;size\n1;a;1.200\n2;b;1 200", want: "1  a 1200; 2  b 1200"},
	"local dates":   {text: "date,id,bytes\n5/1/2024 10:00 AM,a,1\n5/13/24 10:00,b,1", want: "0  a 1; 1.0368e+06  b 1"},
	"date order":    {text: "time,id,size\n01/05/2024 10:00,a,1", want: "0  a 1", opts: Options{DateOrder: "dmy"}},
	"time unit":     {text: "1500 a 1", want: "1.5  a 1", opts: Options{TimeUnit: 1e-3}},
	"in order":      {text: "4,k,12,300,9,get,0", want: "4  k 300", opts: Options{Columns: "time,id,-,size,-,method"}},
	"by number":     {text: "300 x k", want: "0  k 300", opts: Options{Columns: "id=3,size=1"}},
	"by heading":    {text: "t,blk,len\n1,k,300", want: "1  k 300", opts: Options{Columns: "time=t,id=blk,size=len"}},

	"libCacheSim's CSV":     {text: "version,time,op,size,lbn\n1,56,2a,512,429", want: "56  429 512"},
	"libCacheSim's comment": {text: "# time, object, size, next_access_vtime\n0, 13, 737, 13", want: "0  13 737"},
	"libCacheSim's text":    {text: "42\n43\n", want: "0  42 0; 0  43 0"},
	"oracleGeneral":         {text: binaryRecords(0, 24), want: "10  13 2573; 10  13 2573"},
	"lcs 1":                 {text: binaryRecords(1, 24), want: "10  13 2573; 10  13 2573"},
	"lcs 3":                 {text: binaryRecords(3, 36), want: "10  13 2573; 10  13 2573"},
	"Wikimedia's text": {
		text: "relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte\n86\t-88\t174\t1.8E-4",
		want: "86  -88 174"},
	"Wikimedia's upload": {
		text: "relative_unix\thashed_path_query\timage_type\tresponse_size\ttime_firstbyte\n0\t83\tjpeg\t96\t1.9E-4",
		want: "0  83 96"},
	"Wikimedia's upload, cut": {text: "0\t83\tsvg+xml\t96\t1.9E-4", want: "0  83 96"},

	"log_format": {
		text: `2001:db8::1:49392 01/May/2024:10:00:00 +0000 10.0.0.1:80, 10.0.0.2:80 : 10.0.0.3:80 ` +
			`http://h.example/a- GET 206 100 ` +
			`bytes 0-99/300 "curl"`,
		want: "0 2001:db8::1 h.example/a 100@0/300",
		opts: Options{Format: `$remote_addr:$remote_port $time_local $upstream_addr $scheme://$host$uri$is_args$args ` +
			`$request_method $status $body_bytes_sent $sent_http_content_range "$http_user_agent"`}},
	"log_format directive": {
		text: "May  1 10:00:00 edge1 nginx: 1714557600.000\t\"a \\\" b\"|GET /a?v=1 HTTP/1.1 192.0.2.1 1000",
		want: bare,
		opts: Options{Columns: "size=sent", Format: "log_format main escape=json '${msec}\\t\"$http_user_agent\"|'\n" +
			`  '$request $remote_addr $sent';`}},
}

// binaryRecords has two requests, whose bytes include a CR and an LF. Version 0 has
// no header.
func binaryRecords(version uint64, size int) string {
	var header []byte
	if version > 0 {
		header = make([]byte, lcsHeader)
		binary.LittleEndian.PutUint64(header, lcsMagic)
		binary.LittleEndian.PutUint64(header[8:], version)
	}
	record := make([]byte, size)
	record[0], record[4], record[12], record[13] = 10, 13, '\r', '\n'
	binary.LittleEndian.PutUint64(record[size-8:], math.MaxUint64)
	return string(header) + strings.Repeat(string(record), 2)
}

func TestEveryFormatIsFoundAndRead(t *testing.T) {
	for name, s := range samples {
		got, account, err := read(s.text, s.opts)
		if err != nil || got != s.want || len(account.Skipped) > 0 && name != "header" {
			t.Errorf("%s: got %q, %v, %+v; want %q", name, got, err, account, s.want)
		}
	}
}

func TestTheAccountNamesTheFields(t *testing.T) {
	_, got, err := read(samples["nginx's JSON"].text+"\n{", Options{})
	want := "{JSON lines time=time_local, client=remote_addr, request, host=http_host, path=uri, query=args, " +
		`status=response_status, size=bytes_sent 3 0 1 true true [{not a JSON object on one line 1 3 "{"}] }`
	if err != nil || fmt.Sprint(got) != want {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestWhatIsAmbiguousNamesItsFlag(t *testing.T) {
	for _, s := range []sample{
		{text: "0 1 100 5000", want: "--log-columns time,-,id,size"},
		{text: combined + ` "h.example"`,
			want: "field 3 after the size for the request's host; if it is not, pass --ignore-host"},
		{text: "t,op,blk,len\n0,1,100,5000",
			want: `headings "t, op, blk, len", no field is known as the URL; name the`},
		{text: "time,op,id\n0,1,100", want: "no field is known as the size; name the"},
		{text: "#Fields: date time cs-uri-stem\n2024-05-01 10:00:00 /a",
			want: "no field is known as the size; name the"},
		{text: `{"resource": "/a", "size": 1}`,
			want: "no field is known as the URL; describe the lines with --log-format"},
		{text: "time,id,size\n01/05/2024 10:00,a,1", want: "pass --date-order dmy or mdy"},
		{text: "[\n  {\n    \"url\": \"/a\",\n    \"size\": 1\n  }\n]", want: "jq -c"},
		{text: "\xce\xfa\xce\x0a" + strings.Repeat("\x00", 40), want: "traffic_logcat"},
		{text: binaryRecords(9, 24), want: "lcs trace of version 9"},
		{text: combined, opts: Options{Format: "$status $request $bytes_sent;"}, want: "does not fit --log-format"},
		{opts: Options{Format: "$status $request"}, want: "it needs $request or $request_uri, and $body_bytes_sent"},
		{opts: Options{Format: "$request $status$bytes_sent"}, want: "nothing stands between $status and $bytes_sent"},
		{opts: Options{Format: "%h %l %u"}, want: "has no variable such as $request"},
		{opts: Options{Columns: "time,name"}, want: `"name" is no field`},
		{opts: Options{Columns: "size=0"}, want: "size needs a heading"},
	} {
		if _, account, err := read(s.text, s.opts); !strings.Contains(fmt.Sprint(account.Assumption, err), s.want) {
			t.Errorf("%q, %+v: got %q, %v; want %s", s.text, s.opts, account.Assumption, err, s.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, s := range samples {
		if len(s.text) < lcsHeader {
			f.Add(s.text, s.opts.Format, s.opts.Columns)
		}
	}
	f.Fuzz(func(t *testing.T, text, format, columns string) {
		_, account, err := read(text, Options{Format: format, Columns: columns})
		if said := fmt.Sprint(account, err); strings.Contains(said, "\x1b") {
			t.Errorf("the account is %q", said)
		}
	})
}
