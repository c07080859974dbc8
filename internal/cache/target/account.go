package target

import "huecache/internal/cache/observe"

// Account returns the host and the rule under which the target's traffic counts.
func (t *Target) Account() observe.Account {
	account := observe.Account{Host: authority(t.Base)}
	if t.Rule.Rule != nil {
		account.Rule = t.Rule.Name
	}
	return account
}
