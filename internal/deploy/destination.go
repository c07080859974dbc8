package deploy

import "io/fs"

// The package's services.
const (
	controllerService = "huecache-controller"
	switchService     = "huecache-switch"
	routesService     = "huecache-routes"
	cacheService      = "huecache-cache"
	birdService       = "huecache-bird"
)

// service is one of the package's services. A host runs it if its bundle has the service's main file.
type service struct {
	name, mainFile string
	metricsPort    uint16 // 0 without one
}

// services are in the order in which they start.
var services = []service{
	{controllerService, controllerEnv, controllerMetricsPort},
	{switchService, switchEnv, switchMetricsPort},
	{routesService, routesConfig, 0},
	{cacheService, cacheEnv, cacheMetricsPort},
	{birdService, birdConfig, 0},
}

// action is what a running service needs in order to take up a changed file. A greater one includes a lesser.
type action int

const (
	nothing action = iota // the service follows the file by itself
	reload
	restart
)

// destination says how a bundle's file is installed.
type destination struct {
	path    string
	owner   string
	mode    fs.FileMode
	service string
	action  action
}

// destinationOf reports false for a name that no bundle has. The cache and the controller each run as a user
// with the service's name, and only that user can read their keys.
func destinationOf(name string) (destination, bool) {
	const public, private = 0o644, 0o400
	path := configDir + name
	switch name {
	case manifestFile, revocations, routesConfig:
		return destination{path, "root", public, "", nothing}, true
	case cacheEnv:
		return destination{path, "root", private, cacheService, restart}, true
	case cacheDropIn:
		return destination{"/etc/systemd/system/huecache-cache.service.d/bundle.conf", "root", public,
			cacheService, restart}, true
	case cacheCert:
		return destination{path, cacheService, private, cacheService, nothing}, true
	case switchEnv:
		return destination{path, "root", private, switchService, restart}, true
	case switchCert:
		return destination{path, "root", private, switchService, nothing}, true
	case birdConfig:
		return destination{path, "root", public, birdService, reload}, true
	case controllerEnv:
		return destination{path, "root", private, controllerService, restart}, true
	case controllerCert:
		return destination{path, controllerService, private, controllerService, nothing}, true
	}
	known := name == controllerConfig || controllerDirFile.MatchString(name)
	return destination{path, controllerService, private, controllerService, reload}, known
}
