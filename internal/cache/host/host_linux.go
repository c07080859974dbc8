package host

import "huecache/internal/dataplane/hostnet"

// localSwitchLink exists while the host runs a switch with --local-cache.
const localSwitchLink = hostnet.HairpinCache

var (
	sysctl, keep                       = hostnet.Sysctl, hostnet.Keep
	serveSite, sendFromPool, intercept = hostnet.ServeSite, hostnet.SendFromPool, hostnet.Intercept
)
