# HLS and DASH, on demand and live. The hosts here are examples: copy these rules into your
# own file, and put your hosts in their place.
version: 1
rules:
  # A live playlist must not be kept for longer than half a segment.
  - name: playlists
    origins: &cdns ["http://video.example.com", "http://*.cdn.example.com"]
    path: \.(m3u8|mpd)$
    lifetime: 1s

  # Segments are not immutable: an encoder that restarts may use their names again.
  # If yours does, and the origin states no lifetime, set a lifetime that is shorter than
  # the time for which the encoder is down.
  - name: segments
    origins: *cdns
    path: \.(ts|m4s|mp4|m4a|m4v|cmfv|cmfa|aac|webm|vtt)$
    store_as: http://video.example.com
    ignore_etag: true
    lifetime: 1h
    # If the URLs are signed, add ignore_query: [token] so that viewers share the segments.
    # A client without a token can then fetch them too.

  # Keys, licences and the rest are left to the origin's headers.
  - name: video-other
    origins: *cdns
    fallback: true
