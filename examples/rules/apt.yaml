# Debian, Ubuntu and Proxmox. Start the nodes with --pass-unlisted, so that third-party
# repositories stay in reach, and give the clients these two lines:
#
#   Acquire::http::Proxy "http://CACHE:8080";
#   Acquire::https::Proxy "DIRECT";
#
# To add a mirror, copy these rules into your own file. Add the mirror to their origins,
# with the folder that holds its dists/ and pool/.
version: 1
rules:
  # A package, or an index that is named by its hash, is the same on every mirror and never changes.
  # The path matches only those files, and not the listings of their folders.
  - name: debian-files
    origins: ["http://*.debian.org/debian"]
    path: &apt-files /pool/.+\.(deb|udeb|ddeb|dsc|diff\.gz|tar\.\w+|tar\.\w+\.asc)$|/by-hash/\w+/[0-9a-f]{32,128}$
    store_as: http://debian.invalid/debian
    immutable: true
    check_digest: true
    force_lifetime: 365d
  - name: debian-security-files
    origins: ["http://*.debian.org/debian-security"]
    path: *apt-files
    store_as: http://debian.invalid/debian-security
    immutable: true
    check_digest: true
    force_lifetime: 365d
  - name: ubuntu-files
    origins: ["http://*.ubuntu.com/ubuntu"]
    path: *apt-files
    store_as: http://ubuntu.invalid/ubuntu
    immutable: true
    check_digest: true
    force_lifetime: 365d
  # ARM and the other ports have an archive of their own.
  - name: ubuntu-ports-files
    origins: ["http://*.ubuntu.com/ubuntu-ports"]
    path: *apt-files
    store_as: http://ubuntu.invalid/ubuntu-ports
    immutable: true
    check_digest: true
    force_lifetime: 365d
  # Proxmox keeps its packages under dists/.
  - name: proxmox-files
    origins: ["http://*.proxmox.com/debian"]
    path: \.deb$
    store_as: http://proxmox.invalid/debian
    immutable: true
    force_lifetime: 365d

  # Mirrors update at different times, so the indexes are stored separately for each mirror.
  # apt asks for them with max-age=0. The mirror therefore confirms each use, and a client
  # never gets indexes from two different updates.
  - name: apt-indexes
    origins: &apt-hosts ["http://*.debian.org", "http://*.ubuntu.com", "http://*.proxmox.com"]
    path: /dists/.*[^/]$
    force_lifetime: 1m

  # Listings, changelogs and the rest are left to the origins' headers.
  - name: apt-other
    origins: *apt-hosts
    fallback: true
