package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/store"
	"huecache/internal/lab/labtest"
	"huecache/internal/policy/evict"
	"huecache/internal/testenv"
)

func residentMiB(cmd *exec.Cmd, field string) float64 {
	status := labtest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)))
	kib := regexp.MustCompile(field + `:\s+(\d+)`).FindSubmatch(status)[1]
	return labtest.Must(strconv.ParseFloat(string(kib), 64)) / 1024
}

func (r *cacheRig) scratchFile(name string, text []byte) string {
	path := filepath.Join(r.lab.Dir, name)
	if err := os.WriteFile(path, text, 0o600); err != nil {
		r.t.Fatal(err)
	}
	return path
}

// loopbackCertificate returns a file with a certificate and its key, and a client that trusts it.
func (r *cacheRig) loopbackCertificate() (string, *tls.Config) {
	s := httptest.NewTLSServer(nil)
	s.Close()
	pair, roots := s.TLS.Certificates[0], x509.NewCertPool()
	roots.AddCert(s.Certificate())
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})
	key := &pem.Block{Type: "PRIVATE KEY", Bytes: labtest.Must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))}
	return r.scratchFile("loopback.pem", append(text, pem.EncodeToMemory(key)...)),
		&tls.Config{RootCAs: roots, ServerName: "127.0.0.1", ClientSessionCache: tls.NewLRUClientSessionCache(1)}
}

// BenchmarkCacheConnections reports the peak memory under 10,000 connections: idle
// after a hit, or stalled in a stored body.
func BenchmarkCacheConnections(b *testing.B) {
	for _, load := range []struct {
		name, field   string
		size, objects int
		encrypted     bool
	}{
		{"idle", "", 1 << 10, 1, false},
		{"stalled", "", 1 << 20, 1000, false},
		{"stalled-range", "Range: bytes=1000000-\r\n", 16 << 20, 64, false},
		{"stalled-tls", "", 1 << 20, 1000, true},
	} {
		b.Run(load.name, func(b *testing.B) {
			r := newCacheRig(b)
			r.serveOrigin()
			const plain, encrypted = "127.0.0.1:8080", "127.0.0.1:8443"
			certificate, client := r.loopbackCertificate()
			node := r.startCache("--capacity", "2GB", "--idle-timeout", "10m",
				"--tls-cert", certificate, "--tls-listen", encrypted)
			for i := range load.objects {
				labtest.Must(r.get(rigCache, fmt.Sprintf("/%d/%d", load.size, i)))
			}
			// Small windows leave the bodies with the node.
			for _, buffer := range []string{"rmem", "wmem"} {
				if err := r.host.Sysctl("net/ipv4/tcp_"+buffer, "4096 16384 65536"); err != nil {
					b.Fatal(err)
				}
			}
			addr := map[bool]string{false: plain, true: encrypted}[load.encrypted]
			for i := range 10000 {
				conn := labtest.Must(r.host.DialContext(b.Context(), "tcp", addr))
				defer conn.Close()
				if load.encrypted {
					conn = tls.Client(conn, client)
				}
				fmt.Fprintf(conn, "GET /%d/%d HTTP/1.1\r\nHost: cache\r\n%s\r\n", load.size, i%load.objects, load.field)
				labtest.Must(io.ReadFull(conn, make([]byte, 1000)))
			}
			b.ReportMetric(residentMiB(node, "VmHWM"), "peak-MiB")
		})
	}
}

const (
	smallOrigin = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events { worker_connections 1024; }
http {
  access_log off; keepalive_requests 100000000; proxy_temp_path temp; client_body_temp_path temp;
  server { listen 127.0.0.1:9000; add_header Cache-Control max-age=86400; return 200 "%s"; }
}`
	newObjects = `local asked = 0
function request() asked = asked + 1 return wrk.format("GET", "/" .. asked) end`
)

// BenchmarkCacheSmallFills has wrk ask for new objects of 1 kB, which nginx serves.
// The three share the machine.
func BenchmarkCacheSmallFills(b *testing.B) {
	const seconds = 8
	r := newCacheRig(b)
	r.start(rigOrigin, exec.Command(testenv.Program(b, "nginx"), "-e", "stderr", "-p", r.lab.Dir,
		"-c", r.scratchFile("origin.conf", fmt.Appendf(nil, smallOrigin, strings.Repeat("x", 1000)))))
	node := r.startCache("--capacity", "5GB")
	r.output(exec.Command(testenv.Program(b, "wrk"), "-t1", "-c64", fmt.Sprint("-d", seconds),
		"-s", r.scratchFile("new.lua", []byte(newObjects)), rigCache))
	_ = r.stop(node, syscall.SIGKILL)
	s := r.openStore()
	defer s.Close()
	fills := float64(s.Stats().Records)
	b.ReportMetric(fills/seconds, "fills/s")
	b.ReportMetric((node.ProcessState.UserTime()+node.ProcessState.SystemTime()).Seconds()*1e6/fills, "cpu-µs/fill")
}

func (r *cacheRig) openStore() *store.Store {
	dirs := []string{filepath.Join(r.lab.Dir, "store")}
	return labtest.Must(store.Open(store.Config{Dirs: dirs, Evict: evict.Config{Capacity: 5e9}}))
}

// BenchmarkCacheMillion starts a node on a million objects of 1 kB, which take 4 GB of disk.
func BenchmarkCacheMillion(b *testing.B) {
	const objects = 1_000_000
	r, body := newCacheRig(b), strings.Repeat("x", 1000)
	node := r.startCache("--capacity", "5GB")
	empty := residentMiB(node, "VmRSS")
	_ = r.stop(node, syscall.SIGKILL)
	s := r.openStore()
	index, header := object.NewIndex(s, object.Config{Now: time.Now}), http.Header{"Cache-Control": {"max-age=86400"}}
	for n := range objects {
		index.Save(object.Head{
			Key: fmt.Sprint(rigOrigin, "/", n), Status: http.StatusOK, Header: header, Size: int64(len(body)),
			Sent: time.Now(), Received: time.Now(),
		}, address.Name{}, []byte(body))
	}
	if err := s.Close(); err != nil {
		b.Fatal(err)
	}

	hit := func(n int) {
		response := labtest.Must(r.client.Get(fmt.Sprint(rigCache, "/", n)))
		defer response.Body.Close()
		got := string(labtest.Must(io.ReadAll(response.Body)))
		if got != body || !strings.Contains(response.Header.Get("Cache-Status"), "; hit") {
			b.Fatalf("object %d is lost", n)
		}
	}
	start := time.Now()
	node = r.startCache("--capacity", "5GB")
	hit(objects / 2)
	b.ReportMetric(time.Since(start).Seconds(), "first-hit-s")
	for n := 0; n < objects; n += 4999 {
		hit(n)
	}
	time.Sleep(time.Second) // for the start's garbage to be given back
	b.ReportMetric((residentMiB(node, "VmRSS")-empty)*(1<<20)/objects, "B/object")
}
