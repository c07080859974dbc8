package serve

import (
	"huecache/internal/cache/observe"
	"huecache/internal/cache/socket"
)

// OpenPipe returns a pipe that leads to the client, or nil unless the body goes to its socket
// unchanged. The part of the response that was waiting to be written is in the pipe already.
func (w *writer) OpenPipe() *socket.Pipe {
	direct, ok := w.ResponseWriter.(*response)
	if !ok || !direct.begun || direct.bodyless || direct.chunked || direct.err != nil {
		return nil
	}
	c := direct.c
	if c.batch != nil || !socket.Splices(c.socket.Conn) {
		return nil
	}
	pipe := socket.TakePipe()
	if pipe == nil {
		w.handler.Meter.Reached(observe.Pipes)
		return nil
	}
	if pipe.Put(c.pending) < len(c.pending) {
		pipe.Release()
		return nil
	}
	c.dropPending()
	return pipe
}

// SendPipe sends what is in a pipe from OpenPipe, and releases it. size is that of the bytes
// of the body that have been added since, and the count is of those.
func (w *writer) SendPipe(pipe *socket.Pipe, size int64) (int64, error) {
	defer pipe.Release()
	direct := w.ResponseWriter.(*response)
	if size > 0 && !direct.admit(size) {
		return 0, direct.err
	}
	w.count(size)
	direct.left -= size
	c := direct.c
	c.allowWrite()
	unsent, err := pipe.Drain(c.socket.Conn)
	if err != nil {
		direct.err = err
		c.socket.writeFailed(err)
	}
	sent := max(size-int64(unsent), 0)
	w.written += sent
	w.usage.sent(sent)
	return sent, err
}
