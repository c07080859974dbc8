package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
)

// renewed is a server whose files a certificate authority's client replaces.
type renewed struct {
	*testing.T
	dir     string
	process *os.Process
}

func (s *renewed) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *renewed) start(args string) {
	log, err := os.Create(filepath.Join(s.dir, "log"))
	s.must(err)
	defer log.Close()
	cmd := exec.CommandContext(s.Context(), "huecache", strings.Fields(args)...)
	cmd.Dir, cmd.Stderr = s.dir, log
	s.must(cmd.Start())
	s.Cleanup(func() { _ = cmd.Wait() }) // the context has ended it
	s.process = cmd.Process
}

func (s *renewed) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "log"))
	return string(text)
}

func (s *renewed) until(what string, done func() bool) {
	s.Helper()
	testenv.EventuallyNil(s.T, func() error {
		if !done() {
			return fmt.Errorf("it never happened that %s\n%s", what, s.log())
		}
		return nil
	})
}

// port returns that of the listener whose line in the log has a word.
func (s *renewed) port(word string) string {
	s.Helper()
	line := regexp.MustCompile(word + `\W.*127\.0\.0\.1:(\d+)`)
	s.until("it listens", func() bool { return line.MatchString(s.log()) })
	return line.FindStringSubmatch(s.log())[1]
}

// link points a name at another file, as certbot does, and sends the signal that many hooks send.
func (s *renewed) link(name, file string) {
	path := filepath.Join(s.dir, name)
	s.must(os.Symlink(file, path+".new"))
	s.must(os.Rename(path+".new", path))
	if s.process != nil {
		s.must(s.process.Signal(syscall.SIGHUP))
	}
}

func TestCertificatesRenewWithoutARestart(t *testing.T) {
	t.Parallel()
	s := &renewed{T: t, dir: t.TempDir()}
	authority, err := pki.OpenAuthority(s.dir)
	s.must(err)
	issue := func(name string) string {
		file, err := authority.Issue(pki.Identity{Role: pki.Cache, Name: name}, time.Hour)
		s.must(err)
		return file
	}
	first, second := issue("first"), issue("second")
	s.link("cert.pem", first)
	s.link("key.pem", first)
	s.start("cache --origin http://127.0.0.1:1 --dir store --capacity 10MB --listen 127.0.0.1:0 " +
		"--tls-listen 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem " +
		"--direct-zone c.example.net --direct-listen 127.0.0.1:0 --direct-cert cert.pem --direct-key key.pem")
	ports := []string{s.port("tls-listen"), s.port("direct-listen")}
	serves := func(file string) bool {
		want, err := tls.LoadX509KeyPair(file, file)
		s.must(err)
		same := true
		for _, port := range ports {
			conn, err := tls.Dial("tcp", "127.0.0.1:"+port, &tls.Config{InsecureSkipVerify: true}) // it is compared
			s.must(err)
			same = conn.ConnectionState().PeerCertificates[0].Equal(want.Leaf) && same
			conn.Close()
		}
		return same
	}

	s.link("cert.pem", second)
	s.until("both listeners log that the key does not fit", func() bool {
		if !serves(first) {
			t.Fatal("a certificate is served without its key")
		}
		return strings.Count(s.log(), "the certificate stays as it was") == 2
	})
	s.link("key.pem", second)
	s.until("both serve the new certificate", func() bool { return serves(second) })
}

func TestChallengesRenewWithoutARestart(t *testing.T) {
	t.Parallel()
	s, dig, files := &renewed{T: t, dir: t.TempDir()}, testenv.Program(t, "dig"), 0
	publish := func(records string) {
		files++
		s.must(os.WriteFile(filepath.Join(s.dir, fmt.Sprint(files)), []byte(records), 0o600))
		s.link("records", fmt.Sprint(files))
	}
	publish("")
	s.start("dns --zone c.example.net --listen 127.0.0.1:0 --records records")
	port := s.port("zone")
	serves := func(want string) bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		out, err := exec.CommandContext(ctx, dig, "-r", "@127.0.0.1", "-p", port, "+short",
			"_acme-challenge.c.example.net", "TXT").Output()
		return err == nil && string(out) == want
	}

	// A certificate for a domain and its wildcard takes two answers at once.
	publish("_acme-challenge TXT one\n_acme-challenge TXT two\n")
	s.until("both answers are served", func() bool { return serves("\"one\"\n\"two\"\n") })
	publish("_acme-challenge TXT \"three\n")
	s.until("a bad file is logged and changes nothing", func() bool {
		return strings.Contains(s.log(), "the records stay as they were") && serves("\"one\"\n\"two\"\n")
	})
	publish("")
	s.until("they are withdrawn", func() bool { return serves("") })
}
