# Docker Hub's official images. Configure a node as the clients' registry mirror.
# containerd tells a mirror which registry it means, but Docker does not. If you have
# Docker clients, start the nodes with --origin https://registry-1.docker.io.
version: 1
rules:
  # Even anonymous pulls carry a token, so these rules must share authorized responses.
  # Every client can read what they store. Let their paths cover only public repositories.
  - name: oci-blobs
    origins: &hub ["https://registry-1.docker.io"]
    path: ^/v2/library/.+/blobs/sha256:[0-9a-f]{64}$
    ignore_query: [ns]
    immutable: true
    check_digest: true
    force_lifetime: 365d
    share: [authorized]
    # A digest names one body, whatever a client accepts.
    ignore_vary: &negotiation [Accept, Accept-Encoding, Authorization]
    # These name the first client's account, and count its pulls.
    remove_fields: &account [Docker-Ratelimit-Source, Ratelimit-Limit, Ratelimit-Remaining]
    # Blobs are behind signed links. A redirect to any other host goes to the client.
    follow:
      - https://*.docker.com
      - https://docker-images-prod.6aa30f8b08e16409b46e0173d6de2f56.r2.cloudflarestorage.com
  - name: oci-manifests
    origins: *hub
    path: ^/v2/library/.+/manifests/sha256:[0-9a-f]{64}$
    ignore_query: [ns]
    immutable: true
    check_digest: true
    force_lifetime: 365d
    share: [authorized]
    ignore_vary: *negotiation
    remove_fields: *account
    # A client asks whether a manifest exists just before it fetches that.
    fetch_on_head: true

  # Tags, logins and other repositories stay with the registry.
  - name: oci-other
    origins: *hub
    registry: docker.io
    fallback: true
