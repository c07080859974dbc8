# HLS and DASH, on demand and live. Put your own hosts in place of these.
version: 1
rules:
  # A live playlist must not be kept for longer than half a segment.
  - name: playlists
    origins: &cdns ["http://video.example.com", "http://*.cdn.example.com"]
    path: \.(m3u8|mpd)$
    lifetime: 1s

  # Segments are not immutable: an encoder that restarts may use their names again.
  # If it does, and the origin states no lifetime, make this one shorter than its pause.
  - name: segments
    origins: *cdns
    path: \.(ts|m4s|mp4|m4a|m4v|cmfv|cmfa|aac|webm|vtt)$
    store_as: http://video.example.com
    ignore_etag: true
    lifetime: 1h
    # ignore_query: [token] shares segments between signed URLs, and with clients that have none.

  # Keys, licences and the rest are left to the origin's headers.
  - name: video-other
    origins: *cdns
    fallback: true
