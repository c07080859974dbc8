# UNTRIED with the real clients.
# Game downloads. To use this preset:
#
# 1. Put a checkout of the cache-domains project beside your rules file.
# 2. Have the clients' DNS server answer the names in its lists with a node's address.
# 3. Start that node with --listen :80 --tunnel-listen :443, and give it a --resolver
#    that still answers with the real addresses.
version: 1
rules:
  # The rules that ignore the query serve stored content without checking a signature.
  - name: steam-chunks
    lists: ["cache-domains/cache_domains.json#steam"]
    origins: &steam
      - http://*.steamcontent.com
      - http://steampipe.akamaized.net
      - http://steampipe-kr.akamaized.net
      - http://steampipe-partner.akamaized.net
    # Steam sends a cache its downloads for every CDN, each under that CDN's own name.
    # A host that is not listed is served too, but what it sends is not stored.
    any_host: true
    path: ^/depot/\d+/chunk/[0-9a-f]{40}$
    store_as: http://steam.invalid
    ignore_query: ["*"]
    immutable: true
    force_lifetime: 365d
  # A download's manifests and patches come from the same hosts, listed or not.
  - name: steam-other
    lists: ["cache-domains/cache_domains.json#steam"]
    origins: *steam
    any_host: true
    path: ^/(depot/\d+/(manifest|patch)/|server-status$)
  - name: blizzard-data
    lists: ["cache-domains/cache_domains.json#blizzard"]
    path: ^/tpr/.+/[0-9a-f]{32}(\.index)?$
    store_as: http://blizzard.invalid
    immutable: true
    force_lifetime: 365d
  - name: epic-chunks
    lists: ["cache-domains/cache_domains.json#epicgames"]
    path: /[0-9A-F]{16}_[0-9A-F]{32}\.chunk$
    store_as: http://epic.invalid
    ignore_query: ["*"]
    immutable: true
    force_lifetime: 365d

  # All else on the listed hosts is left to the origins' headers, and their TLS passes through.
  - name: games-other
    lists: ["cache-domains/cache_domains.json"]
    origins: *steam
    fallback: true
    lancache_heartbeat: true
  - name: games-tls
    lists: ["cache-domains/cache_domains.json"]
    origins: *steam
    fallback: true
    tunnel: true
