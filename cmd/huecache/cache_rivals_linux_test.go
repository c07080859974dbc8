package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// benchRig has the servers of one load, with their stores on a tmpfs.
type benchRig struct {
	*cacheRig
	load                     cacheLoad
	cores                    int
	serverCores, clientCores string
	memory, certificate      string
	origin                   benchServer
	port                     int
	stores                   string   // the directory of the current servers' stores
	stops                    []func() // of those servers
}

// benchServer is a cache, or two tiers of one.
type benchServer struct {
	name, url, warmURL string
	pids               []int
}

const (
	nginxFrame = `daemon off; worker_processes %d; user root; pid nginx.pid; error_log stderr;
worker_rlimit_nofile 16384; events { worker_connections 1024; }
http {
  access_log off; sendfile on; tcp_nopush off; keepalive_requests 100000000;
  proxy_temp_path temp; client_body_temp_path temp;
  %s
}`
	nginxOrigin = `open_file_cache max=10;
  server { listen 127.0.0.1:9000; root %s; add_header Cache-Control max-age=3600; try_files /object =404; }`
	// nginxCache takes its size, its upstream, its listeners, the upstream's scheme and its cache.
	nginxCache = `open_file_cache max=12000; output_buffers 2 128k; http2_chunk_size 16k;
  proxy_cache_path store keys_zone=objects:64m max_size=%d use_temp_path=off
    manager_files=100000 manager_sleep=10ms manager_threshold=1s;
  proxy_http_version 1.1; proxy_set_header Connection "";
  proxy_buffer_size 128k; proxy_buffers 4 128k; proxy_busy_buffers_size 256k; proxy_temp_file_write_size 256k;
  ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; proxy_ssl_protocols TLSv1.3;
  upstream next { server %s; keepalive 64; keepalive_requests 100000000; }
  server { %s location / { proxy_pass %s://next; proxy_cache_key $request_uri; proxy_cache %s; } }`
	// benchNetwork has two nodes without switches, and the default settings.
	benchNetwork = `listen: 127.0.0.1:9560
cert: certs/controller-main.pem
state: ""
links: [{a: node1, b: node2, delay_ms: 1}]
nodes:
  - {name: node1, id: 1, egress: true}
  - {name: node2, id: 2}
`
)

func newBenchRig(b *testing.B, load cacheLoad, cores int) *benchRig {
	r := &benchRig{cacheRig: newCacheRig(b), load: load, cores: cores, port: 8000}
	// The clients and the origin have the other cores, or share these if there are none.
	r.serverCores = fmt.Sprint("0-", cores-1)
	r.clientCores = fmt.Sprint(cores%runtime.NumCPU(), "-", runtime.NumCPU()-1)
	r.memory = b.TempDir()
	if err := syscall.Mount("none", r.memory, "tmpfs", 0, "size=90%"); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = syscall.Unmount(r.memory, syscall.MNT_DETACH) })
	r.certificate, _ = r.loopbackCertificate()
	if err := os.WriteFile(filepath.Join(r.memory, "object"), rigBody(fmt.Sprint("/", load.size)), 0o600); err != nil {
		b.Fatal(err)
	}
	r.output(exec.Command("huecache", "certs", "--dir", filepath.Join(r.lab.Dir, "certs"),
		"--node", "node1", "--node", "node2"))
	origin := r.nginx(r.clientCores, r.memory, fmt.Sprintf(nginxOrigin, r.memory))
	r.start(rigOrigin, origin)
	r.origin.pids = []int{origin.Process.Pid}
	r.stores = filepath.Join(r.memory, "stores")
	b.Cleanup(func() {
		r.stopServers()
		_ = r.stop(origin, syscall.SIGTERM)
	})
	return r
}

func (r *benchRig) directory() string { return labtest.Must(os.MkdirTemp(r.stores, "")) }

func (r *benchRig) address() string {
	r.port++
	return fmt.Sprint("127.0.0.1:", r.port)
}

// run starts a server that ends with its children, and returns its process.
func (r *benchRig) run(addr string, cmd *exec.Cmd) int {
	r.start("http://"+addr, cmd)
	r.stops = append(r.stops, func() { _ = r.stop(cmd, syscall.SIGTERM) })
	return cmd.Process.Pid
}

// stopServers ends all but the origin, and removes their stores.
func (r *benchRig) stopServers() {
	r.client.CloseIdleConnections()
	for _, stop := range slices.Backward(r.stops) {
		stop()
	}
	r.stops = nil
	if err := errors.Join(os.RemoveAll(r.stores), os.Mkdir(r.stores, 0o700)); err != nil {
		r.t.Fatal(err)
	}
}

func (r *benchRig) nginx(cores, dir, http string) *exec.Cmd {
	if err := os.WriteFile(filepath.Join(dir, "conf"), fmt.Appendf(nil, nginxFrame, r.cores, http), 0o600); err != nil {
		r.t.Fatal(err)
	}
	return r.pinned(cores, "nginx", "-e", "stderr", "-p", dir, "-c", "conf")
}

func (r *benchRig) capacity() int {
	if r.load.objects == 0 && !r.load.empty {
		return 1 << 30
	}
	return 2 << 30
}

// tier describes one cache. With an upper one, it stores next to nothing.
type tier struct{ listen, tlsListen, upper string }

func (r *benchRig) certificateOf(name string) string {
	return filepath.Join(r.lab.Dir, "certs", name+".pem")
}

func (r *benchRig) startController() {
	config := benchNetwork
	if r.load.remote && r.load.tls {
		config += "peer_tls: required\n"
	} else if r.load.remote {
		config += "peer_tls: \"off\"\n"
	}
	file := r.scratchFile("network.yaml", []byte(config))
	r.run("127.0.0.1:9560", r.pinned(r.clientCores, "huecache", "controller", "--config", file))
}

func (r *benchRig) awaitPaths() {
	linked := regexp.MustCompile(`Paths between caches +2 of 2`)
	testenv.EventuallyNil(r.t, func() error {
		status := r.output(exec.Command("huecache", "status", "--cert", r.certificateOf("admin-main")))
		if !linked.Match(status) {
			return fmt.Errorf("the caches do not reach each other:\n%s", status)
		}
		return nil
	})
}

func (r *benchRig) huecache(t tier, capacity int, more ...string) *exec.Cmd {
	args := []string{
		"cache", "--origin", rigOrigin, "--dir", r.directory(), "--capacity", fmt.Sprint(capacity, "B"),
		"--listen", t.listen, "--tls-cert", r.certificate, "--tls-listen", t.tlsListen,
	}
	return r.pinned(r.serverCores, "huecache", append(args, more...)...)
}

func (r *benchRig) aloneTier(t tier) *exec.Cmd { return r.huecache(t, r.capacity()) }

func (r *benchRig) member(t tier, node, capacity int) *exec.Cmd {
	name := fmt.Sprint("node", node)
	return r.huecache(t, capacity, "--controller", "127.0.0.1", "--name", name,
		"--cert", r.certificateOf("cache-"+name), "--peer-listen", fmt.Sprintf("127.0.1.%d:8081", node))
}

func (r *benchRig) memberTier(t tier) *exec.Cmd {
	if t.upper != "" {
		return r.member(t, 2, 1<<20)
	}
	return r.member(t, 1, r.capacity())
}

// startIdleMember starts a second node that has no clients, and is the home of half the objects. It shares
// the first one's cores, since in a real network each node answers as many lookups as it makes.
func (r *benchRig) startIdleMember() (pid int) {
	t := tier{listen: r.address(), tlsListen: r.address()}
	return r.run(t.listen, r.member(t, 2, r.capacity()))
}

func (r *benchRig) nginxTier(t tier) *exec.Cmd {
	listeners := fmt.Sprintf("listen %s reuseport; listen %s ssl http2 reuseport; "+
		"ssl_certificate %s; ssl_certificate_key %[3]s;", t.listen, t.tlsListen, r.certificate)
	scheme, zone := "http", "objects"
	if t.upper != "" {
		scheme, zone = r.scheme(), "off"
	}
	return r.nginx(r.serverCores, r.directory(),
		fmt.Sprintf(nginxCache, r.capacity(), cmp.Or(t.upper, "127.0.0.1:9000"), listeners, scheme, zone))
}

func (r *benchRig) varnishTier(t tier) *exec.Cmd {
	vcl := fmt.Sprintf(`vcl 4.1; backend next { .host = "%s"; }
sub vcl_hash { hash_data(req.url); return (lookup); }`, cmp.Or(t.upper, "127.0.0.1:9000"))
	if t.upper != "" {
		vcl += "sub vcl_recv { return (pass); }"
	}
	return r.pinned(r.serverCores, "varnishd", "-F", "-j", "none", "-T", "none", "-n", r.directory(), "-a", t.listen,
		"-f", r.scratchFile(t.listen+".vcl", []byte(vcl)), "-s", fmt.Sprint("malloc,", r.capacity()))
}

// startServers returns the member of a network first.
func (r *benchRig) startServers() []benchServer {
	r.startController()
	defer r.awaitPaths()
	servers := []benchServer{r.startServer("huecache", r.memberTier), r.startServer("nginx", r.nginxTier)}
	if !r.load.remote {
		servers[0].pids = append(servers[0].pids, r.startIdleMember())
		servers = append(servers, r.startServer("alone", r.aloneTier))
	}
	if !r.load.tls { // Varnish has none
		servers = append(servers, r.startServer("varnish", r.varnishTier))
	}
	return servers
}

func (r *benchRig) startServer(name string, command func(tier) *exec.Cmd) benchServer {
	s := benchServer{name: name}
	add := func(upper string) tier {
		t := tier{r.address(), r.address(), upper}
		s.pids = append(s.pids, r.run(t.listen, command(t)))
		return t
	}
	t := add("")
	listen := map[bool]string{false: t.listen, true: t.tlsListen}[r.load.tls]
	s.warmURL, s.url = "http://"+t.listen, r.scheme()+"://"+listen
	if r.load.remote {
		s.url = "http://" + add(listen).listen
	}
	return s
}

func (r *benchRig) scheme() string { return map[bool]string{false: "http", true: "https"}[r.load.tls] }
