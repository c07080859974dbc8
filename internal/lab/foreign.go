//go:build linux

package lab

import "errors"

// ConnectWith is Connect for a veth that another program makes: create is given
// the near end, and must give both ends their names and MAC addresses.
func (l *Lab) ConnectWith(a *Host, nameA string, b *Host, nameB string, create func(near *Port) error) (*Port, error) {
	near := l.newPort(a, nameA)
	far := l.newPort(b, nameB)
	near.Peer, far.Peer = far, near
	if err := create(near); err != nil {
		return nil, err
	}
	return near, errors.Join(near.setUp(), far.setUp())
}
