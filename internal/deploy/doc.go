// Package deploy turns one description of a network into a bundle for each host, and installs a bundle.
//
// The description is the controller's configuration, with its settings hosts and nodes.host. A bundle is a tar
// archive of a host's certificates and settings. The same description and certificates give the same bytes.
//
// Start with network.go, which reads the description. host_files.go says what a bundle holds, write.go keeps
// a directory of bundles up to date, and install_linux.go applies one to the running host.
package deploy
