package store

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"huecache/internal/layout"
	"huecache/internal/testenv"
)

// countingConn counts the bytes that pass through the program on their way to the socket.
type countingConn struct {
	*net.TCPConn
	copied int
}

func (c *countingConn) Write(p []byte) (int, error) {
	c.copied += len(p)
	return c.TCPConn.Write(p)
}

func connect(t testing.TB) (server *countingConn, client net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer l.Close()
	client, err = net.Dial("tcp", l.Addr().String())
	check(t, err)
	accepted, err := l.Accept()
	check(t, err)
	t.Cleanup(func() { client.Close(); accepted.Close() })
	return &countingConn{TCPConn: accepted.(*net.TCPConn)}, client
}

func onEachFileSystem(t *testing.T, test func(t *testing.T, dir string)) {
	t.Run("tmpfs", func(t *testing.T) { test(t, tmpfs(t)) })
	t.Run("disk", func(t *testing.T) { test(t, t.TempDir()) })
	t.Run("disk without cachestat", func(t *testing.T) {
		defer noCachestat.Store(noCachestat.Swap(true))
		test(t, t.TempDir())
	})
}

func awaitLease(t testing.TB, s *Store) {
	t.Helper()
	pages := s.disks.stripe(0).pages
	testenv.Eventually(t, "the lease is held", func() bool {
		return pages.backing == unknownBacking || exclusive(pages.epoch())
	})
}

// send returns what a client gets of a record.
func send(t *testing.T, r *Record) (got []byte, copied int, err error) {
	t.Helper()
	server, client := connect(t)
	done := make(chan error)
	go func() {
		_, err := r.Send(server, nil, 0, r.Size)
		server.Close()
		done <- err
	}()
	got, err = io.ReadAll(client)
	check(t, err)
	err = <-done
	return got, server.copied, err
}

func TestSendCopiesNothingAndGoesOnAfterADeadline(t *testing.T) {
	onEachFileSystem(t, func(t *testing.T, dir string) {
		s := open(t, 4<<20, 1<<20, dir)
		put(t, s, 1, maxTrusted)
		s = reopenStore(t, s)
		r, want := s.Get(idOf(1)), append([]byte("head"), bodyOf(1, maxTrusted)[5:]...)
		server, client := connect(t)
		check(t, server.SetWriteBuffer(64<<10))
		check(t, server.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
		n, err := r.Send(server, want[:4], 5, r.Size)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("sent %d bytes, error %v", n, err)
		}
		received := make(chan []byte)
		go func() {
			got, _ := io.ReadAll(client)
			received <- got
		}()
		check(t, server.SetWriteDeadline(time.Time{}))
		_, err = r.Send(server, want[min(n, 4):4], 5+max(n-4, 0), r.Size)
		check(t, errors.Join(err, server.Close()))
		if !bytes.Equal(<-received, want) || server.copied > 0 && r.stripe.pages.backing != unknownBacking {
			t.Errorf("the body is wrong, or %d bytes were copied", server.copied)
		}
	})
}

// The client reads only after the record's space has been wanted many times over.
func TestSpaceIsNotReusedUnderASocket(t *testing.T) {
	const size, records = 40000, 50
	meanwhile := map[string]func(t *testing.T, s *Store) *Store{
		"nothing":   func(_ *testing.T, s *Store) *Store { return s },
		"a restart": func(t *testing.T, s *Store) *Store { return reopenStore(t, s) },
		"an eviction and a restart": func(t *testing.T, s *Store) *Store {
			s.Delete(idOf(records / 2))
			return reopenStore(t, s)
		},
	}
	for name, between := range meanwhile {
		t.Run(name, func(t *testing.T) {
			onEachFileSystem(t, func(t *testing.T, dir string) {
				capacity := records * layout.RecordSize(4, size)
				s := open(t, capacity, 1<<20, dir)
				for n := range records {
					put(t, s, n, size)
				}
				// One long write leaves folios that span several records, as a backup's reading may.
				st, all := s.disks.stripe(0), make([]byte, capacity)
				check(t, errors.Join(st.read(all, 0), st.data.Sync()))
				st.pages.advise(0, capacity, unix.FADV_DONTNEED)
				_, err := st.data.WriteAt(all, 0)
				check(t, err)

				server, client := connect(t)
				_, err = s.Get(idOf(records/2)).Send(server, nil, 0, size)
				check(t, errors.Join(err, server.Close()))
				s = between(t, s)
				for n := records; n < 4*records; n++ {
					put(t, s, n, size)
				}
				if got, _ := io.ReadAll(client); !bytes.Equal(got, bodyOf(records/2, size)) {
					t.Error("the bytes changed in the socket")
				}
				testenv.Eventually(t, "the space comes back", func() bool {
					// The kernel frees a socket's buffers when it next has traffic.
					_, _, err := send(t, s.Get(idOf(4*records-1)))
					check(t, err)
					return onDisks(t, s) <= capacity+capacity/spareShare+2*diskBlock
				})
			})
		})
	}
}

func TestAnotherProgramsWriteEndsTrust(t *testing.T) {
	onEachFileSystem(t, func(t *testing.T, dir string) {
		s := open(t, 4<<20, 1<<20, dir)
		for _, damage := range []func(r *Record){
			func(r *Record) { flip(t, r.stripe.data.Name(), r.place.extent().offset()+70000) },
			func(r *Record) { check(t, os.Truncate(r.stripe.data.Name(), r.place.extent().offset()+70000)) },
		} {
			awaitLease(t, s)
			r := put(t, s, 1, 100000)
			_, _, err := send(t, r)
			check(t, err)
			damage(r)
			awaitLease(t, s)
			if got, _, err := send(t, r); len(got) > 0 || !errors.Is(err, ErrGone) || s.Has(idOf(1)) {
				t.Errorf("the client got %d bytes, error %v", len(got), err)
			}
		}
	})
}

// The store's own descriptor stands in for a disk that changes a block unseen.
func TestPagesThatComeFromTheDiskAgainAreCheckedAgain(t *testing.T) {
	s := open(t, 4<<20, 1<<20, t.TempDir())
	if s.disks.stripe(0).pages.backing == memoryBacking {
		testenv.Skip(t, "the temporary directory is on no disk")
	}
	for _, use := range []func(r *Record) ([]byte, error){
		read,
		func(r *Record) ([]byte, error) { got, _, err := send(t, r); return got, err },
	} {
		r := put(t, s, 1, 100000)
		flipIn(t, r.stripe.data, r.place.extent().offset()+70000)
		testenv.Eventually(t, "the pages are dropped", func() bool { return r.stripe.pages.detach(r.place.extent()) })
		if got, err := use(r); len(got) > 0 || !errors.Is(err, ErrGone) {
			t.Errorf("the client got %d bytes, error %v", len(got), err)
		}
	}
}

// Each client lets several bodies wait in its socket while the store turns over.
func TestLaggingClientsGetTheirOwnBytes(t *testing.T) {
	onEachFileSystem(t, func(t *testing.T, dir string) {
		const capacity, lag = 1 << 20, 2
		s := open(t, capacity, 4<<10, dir)
		var group sync.WaitGroup
		for seed := range uint64(4) {
			server, client := connect(t)
			check(t, server.SetWriteBuffer(1<<20))
			waiting := make(chan []byte, lag)
			group.Go(func() {
				defer close(waiting)
				for random, i := rand.New(rand.NewPCG(seed, 0)), 0; i < 100; i++ {
					n := random.IntN(40)
					r := s.Get(idOf(n))
					if r == nil {
						r = put(t, s, n, segmentSize+mixedSize(n))
					}
					if r != nil {
						sent, _ := r.Send(server, nil, 0, r.Size) // it may have been evicted
						waiting <- bodyOf(n, int(sent))
					}
				}
			})
			group.Go(func() {
				for want := range waiting {
					time.Sleep(time.Millisecond)
					got := make([]byte, len(want))
					if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, want) {
						t.Errorf("a wrong body, error %v", err)
					}
				}
			})
		}
		group.Wait()
		if stats := s.Stats(); stats.Damaged != 0 || stats.WriteErrors != 0 {
			t.Errorf("stats = %+v", stats)
		}
	})
}
