-- Dissects PSP, Falcon and NVMe over Falcon on any UDP port. docs/falcon.md has the formats.
--
--   wireshark -X lua_script:falcon.lua
--
-- Under GCM only the PSP header and the connection identifier can be read. `up --psp gmac` leaves
-- every header in the clear.

local psp = Proto("psp", "PSP Security Protocol")
local falcon = Proto("falcon", "Falcon")
local nbth = Proto("nbth", "NVMe over Falcon")

local FALCON, PROBE = 252, 59
local PULL_REQUEST, PULL_DATA, PUSH_DATA, RESYNC, NACK, BACK, EACK = 0, 3, 5, 6, 8, 9, 10
local WRITE_REQUEST, WRITE_DATA, WRITE_COMPLETION, READ_RESPONSE, DEALLOCATE = 0, 2, 3, 5, 7

local ciphers = { [0] = "AES-128-GCM", "AES-256-GCM", "AES-128-GMAC", "AES-256-GMAC" }
local falcon_types = {
    [PULL_REQUEST] = "Pull Request", [PULL_DATA] = "Pull Data", [PUSH_DATA] = "Push Data",
    [RESYNC] = "Resync", [NACK] = "NACK", [BACK] = "BACK", [EACK] = "EACK",
}
local header_lengths = {
    [PULL_REQUEST] = 32, [PULL_DATA] = 24, [PUSH_DATA] = 28,
    [RESYNC] = 32, [NACK] = 40, [BACK] = 32, [EACK] = 72,
}
local nack_codes = {
    "Out of resources", "Receiver not ready", [4] = "xLR drop", [6] = "Complete in error",
    [7] = "Non-recoverable error", [8] = "Invalid CID",
}
local resync_codes = {
    "Complete in error", "Local xLR", "Retries exhausted", "Transaction timeout", "Remote xLR",
    "Non-recoverable error", "Invalid CID",
}
local nvme_types = {
    [0] = "Write Request", "Write Data Request", "Write Data Response", "Write Completion",
    "Read Request", "Read Response", "Flush Request", "Deallocate Request", "Write Zeroes Request",
}

local fields = { [psp] = {}, [falcon] = {}, [nbth] = {} }

local function declare(proto, kind, name, label, ...)
    local field = ProtoField[kind](proto.name:lower() .. "." .. name, label, ...)
    table.insert(fields[proto], field)
    return field
end

-- Each row is a name, a label, a word, its first and last column, and perhaps names for values.
-- Returns a function that adds them all to a tree.
local function layout(proto, rows)
    for _, row in ipairs(rows) do
        local mask = math.floor(2 ^ (32 - row[4]) - 2 ^ (31 - row[5]))
        local whole = row[5] - row[4] == 31
        row.field = declare(proto, "uint32", row[1], row[2], base.DEC, row[6], whole and 0 or mask)
    end
    return function(tree, bytes)
        for _, row in ipairs(rows) do
            tree:add(row.field, bytes(4 * row[3], 4))
        end
    end
end

local psp_header = layout(psp, {
    { "next_header", "Next header", 0, 0, 7, { [FALCON] = "Falcon", [PROBE] = "Path probe" } },
    { "crypt_offset", "Crypt offset", 0, 18, 23 },
    { "version", "Version", 0, 26, 29, ciphers },
    { "spi", "SPI", 1, 0, 31 },
    { "count", "Packet count, from the IV", 3, 15, 26 },
    { "flow", "Flow, from the IV", 3, 27, 28 },
    { "path", "Path, from the IV", 3, 29, 31 },
})
local iv = declare(psp, "uint64", "iv", "IV (picoseconds)")
local encrypted = declare(psp, "bytes", "encrypted", "Encrypted")
local tag = declare(psp, "bytes", "tag", "Authentication tag")

local first_word = layout(falcon, {
    { "version", "Version", 0, 0, 3 },
    { "cid", "Destination CID", 0, 8, 31 },
})
local common = layout(falcon, {
    { "type", "Packet type", 1, 27, 30, falcon_types },
    { "data_base", "Receiver's data window base PSN", 2, 0, 31 },
    { "request_base", "Receiver's request window base PSN", 3, 0, 31 },
})
local sequenced = layout(falcon, {
    { "function", "Destination function", 1, 0, 23 },
    { "protocol", "Protocol", 1, 24, 26, { [2] = "RDMA", [3] = "NVMe" } },
    { "ar", "Acknowledge at once (AR)", 1, 31, 31 },
    { "psn", "PSN", 4, 0, 31 },
    { "rsn", "RSN", 5, 0, 31 },
})
local length = layout(falcon, { { "length", "Length", 6, 16, 31 } })
local resync = layout(falcon, {
    { "resync_code", "Resync code", 6, 0, 7, resync_codes },
    { "resync_type", "Original packet type", 6, 8, 11, falcon_types },
})
local times = layout(falcon, {
    { "t1", "t1, sent (131.072 ns)", 4, 0, 31 },
    { "t2", "t2, received (131.072 ns)", 5, 0, 31 },
    { "hops", "Forward hops", 6, 0, 3 },
    { "buffer_level", "Receive buffer level", 6, 4, 8 },
    { "ecn", "ECN count", 6, 9, 22 },
})
local ack = layout(falcon, {
    { "flow", "Flow (rate engine data)", 7, 8, 29 },
    { "own_data", "Out of the data window (OWN)", 7, 30, 30 },
    { "own_request", "Out of the request window (OWN)", 7, 31, 31 },
})
local nack = layout(falcon, {
    { "nack_flow", "Flow (rate engine data)", 7, 8, 31 },
    { "nack_psn", "Refused PSN", 8, 0, 31 },
    { "nack_code", "NACK code", 9, 0, 7, nack_codes },
    { "rnr_timeout", "RNR timeout code", 9, 11, 15 },
    { "nack_window", "Window", 9, 16, 16, { [0] = "Data", "Request" } },
    { "ulp_code", "ULP code", 9, 24, 31 },
})
local data_acked = declare(falcon, "bytes", "data_acked", "Data acknowledged bitmap")
local data_received = declare(falcon, "bytes", "data_received", "Data received bitmap")
local request_acked = declare(falcon, "bytes", "request_acked", "Request bitmap")

local base_header = layout(nbth, {
    { "version", "Version", 0, 0, 3 },
    { "type", "Packet type", 0, 4, 7, nvme_types },
    { "function", "Initiator function", 0, 8, 31 },
    { "inv", "Data invalid (INV)", 1, 2, 2 },
    { "split", "Split command (S)", 1, 3, 3 },
    { "group", "nCMD group (NG)", 1, 4, 4 },
    { "target_tag", "Target tag", 1, 8, 31 },
    { "ncnt_total", "NCNT total, from zero", 2, 0, 7 },
    { "initiator_tag", "Initiator tag", 2, 8, 31 },
    { "ncnt_offset", "NCNT offset", 3, 0, 7 },
    { "icmd", "iCMD identifier", 3, 8, 31 },
})
local request = layout(nbth, {
    { "initiator_nsid", "Initiator NSID", 8, 0, 15 },
    { "target_nsid", "Target NSID", 8, 16, 31 },
    { "nlb", "NLB, from zero", 11, 0, 15 },
    { "prinfo", "PRINFO", 11, 26, 29 },
    { "fua", "FUA", 11, 30, 30 },
    { "lr", "Limited retry", 11, 31, 31 },
    { "dsm", "DSM", 12, 0, 7 },
    { "sqid", "Target SQID", 15, 24, 31 },
})
local slba = declare(nbth, "uint64", "slba", "Target SLBA")
local directive = layout(nbth, {
    { "dtype", "DTYPE", 11, 20, 23 },
    { "dspec", "DSPEC", 12, 16, 31 },
})
local tags = layout(nbth, {
    { "ref_tag", "Initial reference tag", 13, 0, 31 },
    { "app_tag_mask", "Application tag mask", 14, 0, 15 },
    { "app_tag", "Application tag", 14, 16, 31 },
})
local count = layout(nbth, { { "blocks", "Blocks", 13, 0, 31 } })
local status = layout(nbth, {
    { "failed_block", "Failing block, from one", 8, 0, 15 },
    { "status", "Status", 8, 17, 31 },
})
local data = declare(nbth, "bytes", "data", "Blocks and metadata")

for proto, list in pairs(fields) do
    proto.fields = list
end

local function dissect_nvme(bytes, info, root)
    local kind = bytes(0, 1):bitfield(4, 4)
    local tree = root:add(nbth, bytes())
    info.cols.protocol = "NVMe/Falcon"
    info.cols.info:append(", " .. (nvme_types[kind] or "unknown type"))
    base_header(tree, bytes)
    if kind == WRITE_COMPLETION or kind == READ_RESPONSE or kind == WRITE_DATA then
        if kind ~= WRITE_DATA and bytes:len() >= 36 then
            status(tree, bytes)
        end
        if bytes:len() > 36 then
            tree:add(data, bytes(36))
        end
    elseif bytes:len() >= 64 then
        local lba = UInt64.new(bytes(36, 4):uint(), bytes(40, 4):uint())
        info.cols.info:append(", LBA " .. tostring(lba))
        tree:add(slba, bytes(36, 8), lba)
        request(tree, bytes)
        if kind == WRITE_REQUEST then
            directive(tree, bytes)
        end
        (kind == DEALLOCATE and count or tags)(tree, bytes)
    end
end

local function dissect_falcon(bytes, info, root, tree)
    local kind = bytes(7, 1):bitfield(3, 4)
    local header = header_lengths[kind]
    if not header or bytes:len() < header then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "An unknown or truncated Falcon header")
        return
    end
    tree:set_len(header)
    info.cols.protocol = "Falcon"
    info.cols.info = falcon_types[kind]
    common(tree, bytes)
    if kind >= NACK then
        times(tree, bytes);
        (kind == NACK and nack or ack)(tree, bytes)
        if kind == EACK then
            tree:add(data_acked, bytes(32, 16))
            tree:add(data_received, bytes(48, 16))
            tree:add(request_acked, bytes(64, 8))
        end
        return
    end
    sequenced(tree, bytes)
    info.cols.info:append(", PSN " .. bytes(16, 4):uint())
    if kind ~= PULL_DATA then
        (kind == RESYNC and resync or length)(tree, bytes)
    end
    if bytes:len() >= header + 32 then
        dissect_nvme(bytes(header):tvb(), info, root)
    end
end

local function dissect(bytes, info, root)
    if bytes:len() < 40 then
        return false
    end
    local next_header, flags = bytes(0, 1):uint(), bytes(3, 1)
    local version, is_psp = flags:bitfield(2, 4), bytes(1, 1):uint() == 1 and flags:bitfield(6, 2) == 1
    if not (is_psp and ciphers[version] and (next_header == FALCON or next_header == PROBE)) then
        return false
    end
    local payload, outer = bytes(16, bytes:len() - 32):tvb(), root:add(psp, bytes(0, 16))
    info.cols.protocol = "PSP"
    info.cols.info = next_header == PROBE and "Path probe" or "Falcon, encrypted"
    psp_header(outer, bytes)
    outer:add(iv, bytes(8, 8))
    outer:add(tag, bytes(bytes:len() - 16))
    local tree = root:add(falcon, payload())
    first_word(tree, payload)
    if version < 2 then
        outer:add(encrypted, payload(4))
    elseif next_header == FALCON then
        dissect_falcon(payload, info, root, tree)
    end
    return true
end

function psp.dissector(bytes, info, root)
    return dissect(bytes, info, root) and bytes:len() or 0
end

psp:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(psp)
