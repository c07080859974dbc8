-- Shows the fields of huecache's content addresses in Wireshark and tshark:
--
--   | site prefix 48 | node 12 | class 4 | color mask 16 | content hash 48 |
--
-- docs/operate/capture.md says how to install it.

local DEFAULT_SITE = "fd68:7565:cac4::/48"
local SITE_BYTES = 6
local MIN_HASH = 256
local HOSTS = { [0] = "pool", [1] = "host", [2] = "source" }

local huecache = Proto("huecache", "huecache content address")
huecache.prefs.site = Pref.string("Site prefix", DEFAULT_SITE, "The network's /48")

local fields = {
    src = ProtoField.ipv6("huecache.src", "Source"),
    dst = ProtoField.ipv6("huecache.dst", "Destination"),
    kind = ProtoField.string("huecache.kind", "Kind"),
    node = ProtoField.uint16("huecache.node", "Node", base.DEC, nil, 0xfff0),
    class = ProtoField.uint8("huecache.class", "Class", base.DEC, nil, 0x0f),
    mask = ProtoField.uint16("huecache.mask", "Color mask", base.HEX),
    hash = ProtoField.string("huecache.hash", "Content hash"),
    slice = ProtoField.uint16("huecache.slice", "Slice", base.HEX, nil, 0xfff0),
}
huecache.fields = fields

local sources, destinations = Field.new("ipv6.src"), Field.new("ipv6.dst")

-- Returns a /48's bytes, or nil. Its groups all stand before the "::".
local function parse_site(text)
    local head = text:match("^%s*([%x:]-)::/48%s*$")
    if not head then
        return nil
    end
    local digits = ""
    for group in head:gmatch("[^:]+") do
        if #group > 4 then
            return nil
        end
        digits = digits .. string.rep("0", 4 - #group) .. group
    end
    if #digits > 2 * SITE_BYTES then
        return nil
    end
    return ByteArray.new(digits .. string.rep("0", 2 * SITE_BYTES - #digits))
end

local site = parse_site(DEFAULT_SITE)

function huecache.prefs_changed()
    site = parse_site(huecache.prefs.site)
    if not site then
        report_failure("huecache: write the site prefix like " .. DEFAULT_SITE)
    end
end

local function add_address(tree, field, bytes)
    local hash = bytes(10, 6)
    local number = hash:uint64():tonumber()
    local kind = number >= MIN_HASH and "content" or HOSTS[number] or "reserved"
    local item = tree:add(field, bytes)
    item:add(fields.kind, hash, kind)
    item:add(fields.node, bytes(6, 2))
    item:append_text(string.format(" (%s, node %d)", kind, bytes(6, 2):bitfield(0, 12)))
    if kind == "content" then
        item:add(fields.class, bytes(7, 1))
        item:add(fields.mask, bytes(8, 2))
        item:add(fields.hash, hash, hash:bytes():tohex(true))
        item:add(fields.slice, bytes(10, 2))
    end
end

-- A tunnel has two IPv6 headers. Their addresses are shown in the order of the frame.
function huecache.dissector(_, _, root)
    local tree
    local from, to = { sources() }, { destinations() }
    for header = 1, #from do
        for _, side in ipairs({ { fields.src, from[header] }, { fields.dst, to[header] } }) do
            local bytes = side[2] and side[2].range
            if site and bytes and bytes:len() == 16 and bytes(0, SITE_BYTES):bytes() == site then
                tree = tree or root:add(huecache, bytes)
                add_address(tree, side[1], bytes)
            end
        end
    end
end

register_postdissector(huecache)
