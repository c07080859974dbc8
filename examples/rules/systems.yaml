# UNTRIED with the real clients.
# Windows and Apple updates. Clients may reach the node through a proxy setting, interception
# or DNS. For DNS, start the node with --listen :80 --tunnel-listen :443.
version: 1
rules:
  # These files have a hash in their names.
  - name: windows-files
    origins: ["http://*.windowsupdate.com"]
    path: _[0-9a-f]{40}\.(cab|exe|msu|psf|esd)$
    store_as: http://download.windowsupdate.com
    ignore_query: ["*"]
    immutable: true
    force_lifetime: 365d
  # The query signs the link, so stored files are served without that check.
  - name: windows-delivery
    origins: ["http://*.delivery.mp.microsoft.com"]
    path: ^/filestreamingservice/files/[0-9a-f-]{36}$
    store_as: http://dl.delivery.mp.microsoft.com
    ignore_query: ["*"]
    lifetime: 30d
  - name: apple-files
    origins: ["http://swcdn.apple.com", "http://updates-http.cdn-apple.com"]
    path: \.(pkg|ipsw|zip|dmg|aea)$
    lifetime: 30d

  # All else is left to the origins' headers, and their TLS passes through.
  - name: systems-other
    origins: &hosts
      - http://*.windowsupdate.com
      - http://*.delivery.mp.microsoft.com
      - http://swcdn.apple.com
      - http://updates-http.cdn-apple.com
    fallback: true
  - name: systems-tls
    origins: *hosts
    fallback: true
    tunnel: true
