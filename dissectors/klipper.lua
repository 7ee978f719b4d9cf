-- Wireshark plug-in for the CAN bus of a Klipper 3D printer. Part of klipsniff.
--
-- Copy this file into the "Personal Lua Plugins" folder (Help > About > Folders), or:
--     tshark -X lua_script:klipper.lua -2 -r capture.pcap -Y 'klipper.name == "queue_step"'
--
-- A frame is analysed once, in capture order, into a list of items. Showing it only reads that list,
-- so Wireshark may come back to frames in any order.
--
-- The file must run on Lua 5.2 to 5.4, which have no bit operations in common. It uses arithmetic instead.

local klipper = Proto("klipper", "Klipper CAN bus")

local FIRST_DATA_ID, LAST_DATA_ID = 0x100, 0x2ff
local ADMIN_TO_NODES, ADMIN_FROM_NODE = 0x3f0, 0x3f1
local TO_NODE, FROM_NODE = "to_node", "from_node"

local SYNC = 0x7e
local MIN_BLOCK, MAX_BLOCK, MAX_KATAPULT_BLOCK = 5, 64, 8 + 4 * 255
local MAX_IN_FLIGHT = 12
local IDENTIFY_PIECE_BYTES = 40

local MAX_PACKED_BYTES, MAX_DICTIONARY_BYTES = 128 * 1024, 4 * 1024 * 1024
local MAX_JSON_DEPTH, MAX_LABELS = 16, 100000

-------------------------------------------------------------------------------- Text and numbers

local function append(list, value)
    list[#list + 1] = value
    return value
end

-- "%d" is only 32 bits wide in some builds, and tostring() adds ".0" from Lua 5.3 on.
local function decimal(number)
    return string.format("%.0f", number)
end

local function hex(bytes)
    return (bytes:gsub(".", function(char) return string.format("%02x", char:byte()) end))
end

local function escaped(bytes)
    return (hex(bytes):gsub("..", "\\x%0"))
end

local UTF8_SEQUENCES = {
    "^[\194-\223].", "^\224[\160-\191].", "^[\225-\236\238\239]..", "^\237[\128-\159].",
    "^\240[\144-\191]..", "^[\241-\243]...", "^\244[\128-\143]..",
}

local function escape_unless_utf8(run)
    for _, pattern in ipairs(UTF8_SEQUENCES) do
        local character = run:match(pattern)
        if character then return character .. escaped(run:sub(#character + 1)) end
    end
    return escaped(run)
end

-- Wireshark's strings must be valid UTF-8, and its columns one line.
local function printable(text)
    return (text:gsub("[\128-\255][\128-\191]*", escape_unless_utf8):gsub("[\0-\31\127]", escaped))
end

local function count_of(number, noun)
    return decimal(number) .. " " .. noun .. (number == 1 and "" or "s")
end

local XOR = { [0] = 0 } -- of two bytes, at a * 256 + b
for a = 0, 255 do
    local row, half_row = a * 256, math.floor(a / 2) * 256
    for b = 0, 255 do
        XOR[row + b] = XOR[half_row + (b - b % 2) / 2] * 2 + (a + b) % 2
    end
end

local CRC_LOW, CRC_HIGH = {}, {}
for byte = 0, 255 do
    local high, low = 0, byte
    for _ = 1, 8 do
        local carry = low % 2 == 1
        high, low = math.floor(high / 2), math.floor(low / 2) + high % 2 * 128
        if carry then high, low = XOR[high * 256 + 0x84], XOR[low * 256 + 0x08] end
    end
    CRC_HIGH[byte], CRC_LOW[byte] = high, low
end

-- CRC-16/MCRF4XX
local function crc16(bytes, first, last)
    local high, low = 0xff, 0xff
    for at = first, last do
        local index = XOR[low * 256 + bytes:byte(at)]
        high, low = CRC_HIGH[index], XOR[high * 256 + CRC_LOW[index]]
    end
    return high * 256 + low
end

local function little_endian(bytes, at, size)
    local value = 0
    for position = at + size - 1, at, -1 do value = value * 256 + bytes:byte(position) end
    return value
end

-- Level 0 keeps Lua's file and line out of a message that is meant for the user.
local function reject(reason)
    error(reason, 0)
end

-------------------------------------------------------------------------------- JSON

local JSON_ESCAPES = { ['"'] = '"', ["\\"] = "\\", ["/"] = "/", b = "\b", f = "\f", n = "\n", r = "\r", t = "\t" }
local JSON_WORDS = { ["true"] = true, ["false"] = false, null = false, NaN = false, Infinity = false }

local function utf8_of(code)
    if code < 0x80 then return string.char(code) end
    local tail, room = "", 0x40
    while code >= room do
        tail, code, room = string.char(0x80 + code % 0x40) .. tail, math.floor(code / 0x40), math.floor(room / 2)
    end
    return string.char(0x100 - 2 * room + code) .. tail
end

-- An object becomes { keys = {...}, values = {...} }, since the order of its keys matters, and an array a list.
local function parse_json(text)
    local at = 1

    local function fail()
        reject("it is not valid JSON (at byte " .. decimal(at) .. ")")
    end

    local function peek()
        at = text:find("[^ \t\r\n]", at) or #text + 1
        return text:sub(at, at)
    end

    local function accept(char)
        if peek() ~= char then return false end
        at = at + 1
        return true
    end

    local function read_escape()
        local digits = text:match("^u(%x%x%x%x)", at)
        if not digits then
            at = at + 1
            return JSON_ESCAPES[text:sub(at - 1, at - 1)] or fail()
        end
        at = at + 5
        local code, second_half = tonumber(digits, 16), text:match("^\\u([dD][c-fC-F]%x%x)", at)
        if second_half and code >= 0xd800 and code < 0xdc00 then
            code, at = 0x10000 + (code - 0xd800) * 0x400 + tonumber(second_half, 16) - 0xdc00, at + 6
        end
        return utf8_of(code)
    end

    local function read_string()
        local parts = {}
        while true do
            local stop = text:find('["\\]', at) or fail()
            append(parts, text:sub(at, stop - 1))
            at = stop + 1
            if text:sub(stop, stop) == '"' then return table.concat(parts) end
            append(parts, read_escape())
        end
    end

    local function read_until(closer, read_member)
        if accept(closer) then return end
        repeat read_member() until not accept(",")
        if not accept(closer) then fail() end
    end

    local function read_value(depth)
        if depth > MAX_JSON_DEPTH then reject("it nests deeper than " .. count_of(MAX_JSON_DEPTH, "level")) end
        if accept('"') then return read_string() end
        if accept("[") then
            local list = {}
            read_until("]", function() append(list, read_value(depth + 1)) end)
            return list
        end
        if accept("{") then
            local object = { keys = {}, values = {} }
            read_until("}", function()
                local key = accept('"') and read_string()
                if not (key and accept(":")) then fail() end
                if object.values[key] == nil then append(object.keys, key) end
                object.values[key] = read_value(depth + 1)
            end)
            return object
        end
        local word = text:match("^[%w.+-]+", at) or fail()
        local value = JSON_WORDS[word]
        if value == nil then value = tonumber(word) or fail() end
        at = at + #word
        return value
    end

    local document = read_value(0)
    if text:find("[^ \t\r\n\0]", at) then fail() end
    return document
end

-------------------------------------------------------------------------------- Dictionaries

local TYPES = {
    ["%u"] = "unsigned", ["%hu"] = "unsigned", ["%c"] = "unsigned",
    ["%i"] = "signed", ["%hi"] = "signed",
    ["%s"] = "buffer", ["%*s"] = "buffer", ["%.*s"] = "buffer",
}

local function is_object(value)
    return type(value) == "table" and value.keys ~= nil
end

local function is_integer(value)
    return type(value) == "number" and value % 1 == 0 and math.abs(value) <= 2 ^ 53
end

local function quoted(text)
    return '"' .. printable(text:sub(1, 60)) .. '"'
end

-- Iterates over the object under `name`, in the order written.
local function members(parent, name)
    local object, index = parent.values[name] or { keys = {}, values = {} }, 0
    if not is_object(object) then reject("its " .. quoted(name) .. " is not a JSON object") end
    return function()
        index = index + 1
        local key = object.keys[index]
        return key, object.values[key]
    end
end

local function read_enumerations(document)
    local enumerations, total = {}, 0
    for name in members(document, "enumerations") do
        local labels = {}
        enumerations[name] = labels
        for label, value in members(document.values.enumerations, name) do
            local is_range = type(value) == "table" and #value == 2
            local first, count = value, 1
            if is_range then first, count = value[1], value[2] end
            if not (is_integer(first) and is_integer(count)) then
                reject("the enumeration value " .. quoted(label) .. " is neither a number nor a range")
            end
            total = total + math.max(count, 0)
            if total > MAX_LABELS then reject("its enumerations have more than " .. count_of(MAX_LABELS, "label")) end
            label = printable(label:sub(1, 256))
            if is_range then
                local stem, digits = label:match("^(.-)(%d*)$")
                for step = 0, count - 1 do labels[first + step] = stem .. decimal((tonumber(digits) or 0) + step) end
            else
                labels[first] = label
            end
        end
    end
    return enumerations
end

-- "pin" serves "pin" and "step_pin". The longest name that matches wins.
local function labels_for(name, enumerations)
    name = name:sub(-256)
    while name and not enumerations[name] do name = name:match("_(.*)") end
    return enumerations[name]
end

local function named_format(kind, text, enumerations)
    local format = { kind = kind, params = {} }
    for word in text:gmatch("%S+") do
        if format.name then
            local name, conversion = word:match("^([^=]*)=(.*)$")
            if not TYPES[conversion] then reject("the message " .. quoted(text) .. " has an unknown parameter type") end
            append(format.params, {
                name = printable(name), type = TYPES[conversion], labels = labels_for(name, enumerations),
            })
        else
            format.name = printable(word)
        end
    end
    return format.name and format or reject("a message has no name")
end

-- `literals` holds the text before each parameter, and after the last.
local function output_format(kind, text)
    local format, literal, at = { kind = kind, name = "output", params = {}, literals = {} }, {}, 1
    while at <= #text do
        local piece = text:match("^[^%%]+", at) or text:match("^%%%%", at) or text:match("^%%[h.]?%*?%a", at) or "%"
        if TYPES[piece] then
            append(format.params, { type = TYPES[piece] })
            append(format.literals, table.concat(literal))
            literal = {}
        else
            append(literal, piece == "%%" and "%" or piece)
        end
        at = at + #piece
    end
    append(format.literals, table.concat(literal))
    return format
end

local SECTIONS = {
    { key = "commands", kind = "command", direction = TO_NODE, read = named_format },
    { key = "responses", kind = "response", direction = FROM_NODE, read = named_format },
    { key = "output", kind = "output", direction = FROM_NODE, read = output_format },
}

local function minimal_dictionary()
    return {
        [TO_NODE] = { [1] = named_format("command", "identify offset=%u count=%c", {}) },
        [FROM_NODE] = { [0] = named_format("response", "identify_response offset=%u data=%.*s", {}) },
    }
end

local IDENTIFY_ONLY = minimal_dictionary()

local function parse_dictionary(text, source)
    if #text > MAX_DICTIONARY_BYTES then reject("it is larger than 4 MiB") end
    local document = parse_json((text:gsub("^\239\187\191", "")))
    if not (is_object(document) and document.values.commands and document.values.responses) then
        reject('it has no "commands" and "responses"')
    end
    local dictionary, enumerations = minimal_dictionary(), read_enumerations(document)
    for _, section in ipairs(SECTIONS) do
        for description, id in members(document, section.key) do
            if not is_integer(id) then reject("the id of " .. quoted(description) .. " is not an integer") end
            dictionary[section.direction][id] = section.read(section.kind, description, enumerations)
        end
    end
    local version = document.values.version
    dictionary.source = printable(type(version) == "string" and source .. " (" .. version .. ")" or source)
    return dictionary
end

local function unpack_dictionary(packed, source)
    local range = ByteArray.new(packed, true):tvb("Packed dictionary"):range()
    -- Wireshark 4.4 renamed the method. It returns nothing for damaged data.
    local has_new_name, method = pcall(function() return range.uncompress_zlib end)
    local succeeded, unpacked = pcall(has_new_name and method or range.uncompress, range, "Dictionary")
    if not (succeeded and unpacked) then reject("its zlib data is damaged") end
    return parse_dictionary(unpacked:range(0, math.min(unpacked:len(), MAX_DICTIONARY_BYTES + 1)):raw(), source)
end

local function load_dictionary(path)
    local home = os.getenv("HOME")
    local file, problem = io.open(home and path:sub(1, 2) == "~/" and home .. path:sub(2) or path, "rb")
    if not file then reject(problem:match(".*: (.*)") or problem) end
    local text, read_problem = file:read(MAX_DICTIONARY_BYTES + 1)
    file:close()
    return parse_dictionary(text or reject(read_problem or "it is empty"), path)
end

-------------------------------------------------------------------------------- Messages

-- A message is { kind, name, params }, and each of its params { name, text }.
local function param(name, value)
    return { name = name, text = type(value) == "number" and decimal(value) or value }
end

local function message_text(message)
    local words = { message.name }
    for _, each in ipairs(message.params) do append(words, each.name .. "=" .. each.text) end
    return table.concat(words, " ")
end

-- The value and the position after it, or nothing if the integer does not end by `last` or within five bytes.
local function read_integer(bytes, at, last)
    local value = 0
    for position = at, math.min(at + 4, last) do
        local byte = bytes:byte(position)
        value = value * 128 + byte % 128
        if position == at and value >= 0x60 then value = value - 128 end
        if byte < 128 then return value, position + 1 end
    end
end

local function read_value(bytes, at, last, value_type)
    if value_type == "buffer" then
        local stop = at + bytes:byte(at)
        if stop > last then return end
        return bytes:sub(at + 1, stop), stop + 1
    end
    local value, after = read_integer(bytes, at, last)
    return value and value_type == "unsigned" and value % 2 ^ 32 or value, after
end

-- The formats and values in a block, or nothing unless the dictionary accounts for every byte of it.
local function parse_block(block, dictionary)
    local raw, formats = block.raw, dictionary[block.direction]
    local parsed, at, last = {}, 3, #raw - 3
    while at <= last do
        local id, position = read_integer(raw, at, last)
        local format = formats[id]
        if not format then return end
        local entry = append(parsed, { id = id, format = format, first = at, values = {}, ends = { [0] = position } })
        for index, each in ipairs(format.params) do
            entry.values[index], position = read_value(raw, position, last, each.type)
            if not position then return end
            entry.ends[index] = position
        end
        entry.size, at = position - at, position
    end
    return parsed
end

local function output_params(entry)
    local parts = { entry.format.literals[1] }
    for index, value in ipairs(entry.values) do
        append(parts, type(value) == "number" and decimal(value) or value)
        append(parts, entry.format.literals[index + 1])
    end
    return { param("text", printable(table.concat(parts))) }
end

local function named_params(entry)
    local params = {}
    for index, each in ipairs(entry.format.params) do
        local value = entry.values[index]
        if each.type == "buffer" then
            value = hex(value)
        elseif each.labels then
            value = each.labels[value] or "?" .. decimal(value)
        end
        local shown = append(params, param(each.name, value))
        shown.first, shown.size = entry.ends[index - 1], entry.ends[index] - entry.ends[index - 1]
        shown.number = type(value) == "number" and value or nil
    end
    return params
end

local function decode_block(block, dictionary)
    local messages = parse_block(block, dictionary)
    for _, entry in ipairs(messages or {}) do
        entry.kind, entry.name = entry.format.kind, entry.format.name
        entry.params = entry.kind == "output" and output_params(entry) or named_params(entry)
    end
    return messages
end

-------------------------------------------------------------------------------- Admin messages

local UUID = { name = "uuid", first = 2, size = 6 }
local NODEID = { name = "nodeid", first = 8, size = 1 }
local EXTENDED = { name = "extended", first = 2, size = 1, optional = true }
local APP = {
    name = "app", first = 8, size = 1, optional = true,
    labels = { [0x01] = "Klipper", [0x07] = "Kalico", [0x11] = "Katapult" },
}

local ADMIN_FORMATS = {
    [ADMIN_TO_NODES] = {
        [0x00] = { name = "query_unassigned", EXTENDED },
        [0x01] = { name = "set_nodeid", UUID, NODEID },
        [0x02] = { name = "request_bootloader", UUID },
        [0x11] = { name = "set_bootloader_nodeid", UUID, NODEID },
        [0x12] = { name = "clear_bootloader_nodeids" },
    },
    [ADMIN_FROM_NODE] = {
        [0x20] = { name = "need_nodeid", UUID, APP },
        [0x21] = { name = "have_nodeid", UUID, NODEID },
    },
}

local function decode_admin(can_id, data)
    local function unreadable(name)
        return { kind = "admin", name = name, params = { param("data", hex(data)) } }
    end
    local format = ADMIN_FORMATS[can_id][data:byte(1)]
    if not format then return unreadable(data == "" and "short_admin" or "unknown_admin") end
    local message = { kind = "admin", name = format.name, params = {} }
    for _, field in ipairs(format) do
        local bytes = data:sub(field.first, field.first + field.size - 1)
        if #bytes == field.size then
            local value = field.size == 1 and bytes:byte() or hex(bytes)
            if field.labels then value = field.labels[value] or "?" .. decimal(value) end
            local shown = append(message.params, param(field.name, value))
            shown.first, shown.size, message[field.name] = field.first, field.size, value
        elseif not field.optional then
            return unreadable("short_admin")
        end
    end
    return message
end

-------------------------------------------------------------------------------- Katapult

local KATAPULT_START, KATAPULT_END = "\x01\x88", "\x99\x03"
local KATAPULT_ACK = 0xa0
local KATAPULT_COMMANDS = {
    [0x11] = "connect", [0x12] = "send_block", [0x13] = "eof",
    [0x14] = "request_block", [0x15] = "complete", [0x16] = "get_canbus_id",
}
local KATAPULT_REFUSALS = { [0xf1] = "nack", [0xf2] = "error", [0xf3] = "busy" }

-- These two return nothing for a payload that is too short.
local function katapult_params(name, payload)
    local params = {}
    if name:find("_block$") then
        if #payload < 4 then return end
        append(params, param("address", little_endian(payload, 1, 4)))
        payload = payload:sub(5)
    end
    if payload ~= "" then append(params, param("data", hex(payload))) end
    return params
end

local function katapult_reply_params(command, payload)
    if command == "connect" then
        if #payload < 12 then return end
        local patch, minor, major = payload:byte(1, 3)
        local mcu, software = payload:sub(13):match("^([^\0]*)\0*([^\0]*)")
        return {
            param("protocol", string.format("%d.%d.%d", major, minor, patch)),
            param("start_address", little_endian(payload, 5, 4)),
            param("block_size", little_endian(payload, 9, 4)),
            param("mcu", printable(mcu)),
            software ~= "" and param("software", printable(software)) or nil,
        }
    elseif command == "eof" then
        return #payload >= 4 and { param("page_count", little_endian(payload, 1, 4)) } or nil
    elseif command == "get_canbus_id" and #payload >= 6 then
        return { param("uuid", hex(payload:sub(1, 6))) }
    end
    return katapult_params(command, payload)
end

local function decode_katapult(raw)
    local code, payload = raw:byte(3), raw:sub(5, -5)
    local name = KATAPULT_COMMANDS[code] or KATAPULT_REFUSALS[code]
    local params = name and katapult_params(name, payload)
    local answered = code == KATAPULT_ACK and #payload >= 4 and KATAPULT_COMMANDS[little_endian(payload, 1, 4)]
    if answered then
        name, params = "ack", katapult_reply_params(answered, payload:sub(5))
        if params then table.insert(params, 1, param("command", answered)) end
    end
    if not params then name, params = "unknown", { param("code", code), param("data", hex(payload)) } end
    return { kind = "katapult", name = name, params = params }
end

-------------------------------------------------------------------------------- Blocks

local function katapult_block_at(bytes, at)
    if at + 3 > #bytes then return end
    local last = at + 7 + 4 * bytes:byte(at + 3)
    if last > #bytes then return end
    if bytes:sub(last - 1, last) ~= KATAPULT_END then return nil, "block does not end where its length says" end
    if crc16(bytes, at + 2, last - 4) ~= little_endian(bytes, last - 3, 2) then return nil, "wrong CRC" end
    return last
end

-- Where the whole block at `at` ends; or nil and what is wrong; or nothing if more bytes could still make one.
local function block_at(bytes, at)
    local length, sequence = bytes:byte(at, at + 1)
    local start = bytes:sub(at, at + 1)
    if start == KATAPULT_START:sub(1, #start) then return katapult_block_at(bytes, at) end
    if length < MIN_BLOCK or length > MAX_BLOCK then return nil, "impossible length byte" end
    if sequence and sequence - sequence % 16 ~= 0x10 then return nil, "impossible sequence byte" end
    local last = at + length - 1
    if last > #bytes then return end
    local crc_high, crc_low, trailer = bytes:byte(last - 2, last)
    if trailer ~= SYNC then return nil, "block does not end where its length says" end
    if crc16(bytes, at, last - 3) ~= crc_high * 256 + crc_low then return nil, "wrong CRC" end
    return last
end

-- A stream is one direction of one node. `pending` holds the bytes that are not yet accounted for,
-- and `carriers`, byte for byte, the frames that they came in.
local function new_stream(direction)
    return { direction = direction, pending = "", carriers = {}, outgoing = {} }
end

local function starts_frame(stream, at)
    local frame = stream.carriers[at]
    return frame ~= (stream.carriers[at - 1] or stream.last_carrier)
end

-- Removes bytes from the front. Returns them, and their frames.
local function take(stream, count)
    local bytes, frames, rest = stream.pending:sub(1, count), {}, {}
    for at, frame in ipairs(stream.carriers) do
        if at > count then
            append(rest, frame)
        elseif frame ~= frames[#frames] then
            append(frames, frame)
        end
    end
    stream.pending, stream.carriers = stream.pending:sub(count + 1), rest
    stream.last_carrier, stream.last_byte = frames[#frames], bytes:byte(-1)
    return bytes, frames
end

-- The bytes that a truncated block is waiting for may never come, and must not hold up the blocks behind it.
-- But a buffer parameter can look like a block too. So only one that lies as real blocks do ends the wait:
-- from the start of a frame or the end of another block, to the end of the newest frame.
local function is_overtaken(stream)
    local pending = stream.pending
    if pending:byte(-1) ~= SYNC and pending:sub(-2) ~= KATAPULT_END then return false end
    for at = 2, #pending - MIN_BLOCK + 1 do
        local follows_block = pending:byte(at - 1) == SYNC or pending:sub(at - 2, at - 1) == KATAPULT_END
        if (follows_block or starts_frame(stream, at)) and block_at(pending, at) == #pending then return true end
    end
    return false
end

-- The host's extra 0x7e. Among damaged bytes, or early in the capture, a 0x7e is more likely the end of a block.
local function is_sync(stream)
    if stream.direction ~= TO_NODE or stream.pending:byte(1) ~= SYNC then return false end
    return stream.last_byte == SYNC or (stream.aligned and (not stream.damaged or starts_frame(stream, 1)))
end

-- Adds a frame's bytes, and returns the items that they settle: blocks, syncs and runs of invalid bytes.
local function cut_stream(stream, frame)
    stream.pending = stream.pending .. frame.data
    for _ = 1, #frame.data do append(stream.carriers, frame) end
    local items = {}
    while stream.pending ~= "" do
        local last, fault = block_at(stream.pending, 1)
        if last then
            local block = append(items, { mid_frame = not starts_frame(stream, 1), after_sync = stream.synced })
            block.type = stream.pending:sub(1, 2) == KATAPULT_START and "katapult" or "block"
            block.raw, block.frames = take(stream, last)
            stream.damaged, stream.synced = false, false
        elseif is_sync(stream) then
            local sync = append(items, { type = "sync" })
            sync.raw, sync.frames = take(stream, 1)
            stream.synced = true
        elseif fault or is_overtaken(stream) then
            local run = items[#items]
            if not (run and run.type == "invalid") then
                run = append(items, { type = "invalid", raw = "", frames = {}, fault = fault or "block cut short" })
            end
            local byte, frames = take(stream, 1)
            run.raw = run.raw .. byte
            if frames[1] ~= run.frames[#run.frames] then append(run.frames, frames[1]) end
            stream.damaged, stream.synced = true, false
        else
            break
        end
    end
    return items
end

-------------------------------------------------------------------------------- Sequence numbers

local function new_link()
    return { sent = {} }
end

local function follow_host_block(node, block)
    local connects = block.identify and block.identify.offset == 0
    if connects and not block.after_sync then node.link = new_link() end
    local link, seq = node.link, block.seq
    local behind, earlier = ((link.next or seq) - seq) % 16, link.sent[seq]
    -- A retransmission is written in one piece, so a new block never shares a frame with it.
    local in_resend = block.after_sync or (link.resending and block.mid_frame)
    local in_window = behind > 0 and behind <= MAX_IN_FLIGHT
    -- An idle host sends the very same short block every 16 numbers, so that alone proves nothing.
    local is_copy = earlier and earlier.raw == block.raw
        and (in_resend or link.resending or behind == 1 or #block.raw > 8)
    if in_window and (is_copy or not earlier) then
        block.retransmit, block.original = is_copy or in_resend or link.resending, earlier and earlier.frame
        link.sent[seq] = earlier or block
    else
        block.retransmit = in_resend and behind == 0
        block.missing = behind > 0 and 16 - behind or nil
        for back = 1, block.missing or 0 do link.sent[(seq - back) % 16] = nil end
        link.sent[seq], link.next = block, (seq + 1) % 16
    end
    link.resending, link.connect_seq = block.retransmit, connects and seq or nil
end

local function follow_node_block(node, block)
    local link, seq = node.link, block.seq
    if #block.raw == MIN_BLOCK then
        local refuses_connect = link.connect_seq and seq ~= (link.connect_seq + 1) % 16
        block.kind = (refuses_connect or seq == link.last_empty) and "nak" or "ack"
        block.at_connect, link.last_empty = refuses_connect, seq
    elseif seq ~= link.last_empty then
        link.last_empty = nil
    end
end

-------------------------------------------------------------------------------- Sessions

-- A session runs from one identify exchange to the next. Sessions share a `firmware`, and so the dictionaries
-- learned in them, until something shows that the node was flashed or replaced.
local function new_session(firmware)
    return { firmware = firmware or { dictionaries = {} }, blocks = {}, trials = {}, pieces = {} }
end

local function identify_in(block)
    local parsed = parse_block(block, IDENTIFY_ONLY)
    local values = parsed and parsed[1] and parsed[1].values
    return values and { offset = values[1], data = block.direction == FROM_NODE and values[2] or nil }
end

local function open_session(node, first_piece)
    local session = node.session
    local firmware = session.firmware
    if first_piece and (firmware.first_piece or first_piece) ~= first_piece then firmware = nil end
    -- The first request and its answer often repeat. That is still one connect.
    if not session.opening or (not firmware and session.pieces[0]) then
        session = new_session(firmware)
    elseif not firmware then
        session.firmware = new_session().firmware
    end
    session.firmware.first_piece = first_piece or session.firmware.first_piece
    node.session, session.opening = session, true
end

local function learn_dictionary(node, block)
    local session, offset, data = node.session, block.identify.offset, block.identify.data
    if session.dictionary or offset > MAX_PACKED_BYTES then return end
    if data ~= "" then session.pieces[offset] = data end
    if #data >= IDENTIFY_PIECE_BYTES then return end
    local pieces, size = {}, 0
    while session.pieces[size] do size = size + #append(pieces, session.pieces[size]) end
    if size == 0 or size ~= offset + #data then return end
    local packed, firmware = table.concat(pieces), session.firmware
    if packed ~= firmware.packed then
        local succeeded, result = pcall(unpack_dictionary, packed, "identify exchange")
        if not succeeded then
            -- A short piece is usually the last, but only the empty one is sure to be.
            block.dictionary_problem = data == "" and result or nil
            return
        end
        firmware.packed = packed
        append(firmware.dictionaries, result)
    end
    session.dictionary = firmware.dictionaries[#firmware.dictionaries]
    block.learned = session.dictionary
end

local function follow_session(node, block)
    local identify = block.identify
    if identify and identify.offset == 0 then
        open_session(node, identify.data)
    elseif identify then
        node.session.opening = false
    end
    block.session = node.session
    if not identify and not node.session.dictionary then append(node.session.blocks, block) end
    if identify and identify.data then learn_dictionary(node, block) end
end

-- The first block of the session that the dictionary does not parse, if any. Each block is tried only once.
local function first_misfit(session, dictionary)
    local trial = session.trials[dictionary] or { fitted = 0 }
    session.trials[dictionary] = trial
    while not trial.misfit and trial.fitted < #session.blocks do
        local block = session.blocks[trial.fitted + 1]
        if parse_block(block, dictionary) then trial.fitted = trial.fitted + 1 else trial.misfit = block end
    end
    return trial.misfit
end

local function block_text(messages)
    local texts = {}
    for _, message in ipairs(messages) do append(texts, message_text(message)) end
    return table.concat(texts, "; ")
end

-- The messages and their dictionary; or nil, nil and the reason. Another build's dictionary parses most blocks
-- and names them wrongly, so any but the session's own must fit the whole session.
local function explain_block(block, node_number, named)
    local session, reason = block.session, "no dictionary for this node"
    if block.identify then return decode_block(block, IDENTIFY_ONLY) end
    if session.dictionary then
        return decode_block(block, session.dictionary), session.dictionary, "the node's dictionary does not parse it"
    end
    for _, candidates in ipairs({ named.by_node[node_number] or {}, session.firmware.dictionaries, named.any_node }) do
        local messages, chosen
        for _, dictionary in ipairs(candidates) do
            local misfit = first_misfit(session, dictionary)
            if misfit then
                reason = "the dictionary from " .. dictionary.source .. " does not fit frame " .. misfit.frame.number
            elseif not chosen then
                messages, chosen = decode_block(block, dictionary), dictionary
            elseif block_text(decode_block(block, dictionary)) ~= block_text(messages) then
                return nil, nil, "several dictionaries fit, and they disagree"
            end
        end
        if chosen then return messages, chosen end
    end
    return nil, nil, reason
end

-------------------------------------------------------------------------------- Nodes

local function new_node()
    return {
        [TO_NODE] = new_stream(TO_NODE), [FROM_NODE] = new_stream(FROM_NODE),
        link = new_link(), session = new_session(),
    }
end

local function assign_node(node, admin)
    if node.uuid and node.uuid ~= admin.uuid then
        -- The id's last holder may go on talking. But what the new one teaches says nothing about the past.
        local last = node.session.firmware
        node.session = new_session({ dictionaries = { last.dictionaries[#last.dictionaries] } })
        node.session.firmware.first_piece = last.first_piece
    end
    node.uuid, node.in_bootloader = admin.uuid, admin.name == "set_bootloader_nodeid"
    for _, direction in ipairs({ TO_NODE, FROM_NODE }) do
        local stream = node[direction]
        -- A node that only reports its id may be in the middle of a block.
        if not stream.proven and not stream.last_carrier and stream.pending == "" and admin.name ~= "have_nodeid" then
            stream.aligned = true
        end
        stream.proven = true
    end
end

local function follow_block(node, block)
    block.seq = block.raw:byte(2) % 16
    block.identify = identify_in(block)
    if block.direction == TO_NODE then follow_host_block(node, block) else follow_node_block(node, block) end
    if #block.raw > MIN_BLOCK then follow_session(node, block) end
end

local function attach(item, frame)
    item.frame, frame.items = frame, frame.items or {}
    append(frame.items, item)
    for _, carrier in ipairs(item.frames) do
        carrier.claimed = true
        if carrier ~= frame then carrier.settled_in = carrier.settled_in or frame end
    end
end

-- One expert item for each run of invalid bytes, however many frames it spans.
local function judge_invalid(stream, run, longest_block)
    if not stream.aligned then
        stream.lead_in = (stream.lead_in or 0) + #run.raw
        run.capture_start = stream.lead_in < longest_block
    end
    local verdict = run.capture_start and "capture_start" or "damage"
    run.opens, stream.verdict = stream.verdict ~= verdict, verdict
end

-- Until an id is assigned or carries a block it may be another device's, so its latest bytes are only kept.
local function withhold(stream, run)
    local held = stream.held or { type = "invalid", raw = "", frames = {}, fault = run.fault }
    held.raw = held.raw .. run.raw
    for _, frame in ipairs(run.frames) do append(held.frames, frame) end
    stream.held = #held.raw < MAX_KATAPULT_BLOCK and held or nil
end

local function follow_data(node, frame)
    local stream = node[frame.direction]
    for _, item in ipairs(cut_stream(stream, frame)) do
        item.direction = frame.direction
        if item.type == "block" or item.type == "katapult" then
            node.in_bootloader = item.type == "katapult"
            if stream.held and not stream.proven then
                judge_invalid(stream, stream.held, node.in_bootloader and MAX_KATAPULT_BLOCK or MAX_BLOCK)
                attach(stream.held, frame)
            end
            stream.proven, stream.aligned, stream.held, stream.verdict = true, true, nil, nil
            if node.in_bootloader then node.session = new_session() else follow_block(node, item) end
        elseif item.type == "invalid" and stream.proven then
            judge_invalid(stream, item, node.in_bootloader and MAX_KATAPULT_BLOCK or MAX_BLOCK)
        elseif item.type == "invalid" then
            withhold(stream, item)
        end
        if stream.proven then attach(item, frame) end
    end
    frame.claimed = stream.proven
end

-- A cooked capture (tcpdump -i any) can hold each frame of the host twice: going out, and looped back.
local function original_of_echo(stream, frame)
    local outgoing = stream.outgoing
    if frame.outgoing then
        append(outgoing, frame)
        if #outgoing > 256 then table.remove(outgoing, 1) end
        return
    end
    for index, sent in ipairs(outgoing) do
        if sent.data == frame.data then return table.remove(outgoing, index) end
    end
end

-- `nodes` holds the nodes of this frame's node number, by interface.
local function analyse(nodes, frame)
    frame.items, frame.claimed, frame.settled_in, frame.echo_of = nil, nil, nil, nil
    if frame.foreign then return end
    local node = nodes[frame.interface] or new_node()
    nodes[frame.interface] = node
    if frame.admin then return assign_node(node, frame.admin) end
    frame.echo_of = original_of_echo(node[frame.direction], frame)
    if not frame.echo_of then follow_data(node, frame) end
end

-------------------------------------------------------------------------------- The capture

-- The first pass of "tshark -2" builds no tree, so a frame's interface and flags cannot be read until the second.
-- The first takes each node number to be one node and each frame to be an ordinary one. A number for which that
-- proves wrong is analysed again, in step with the second pass.
local UNKNOWN_INTERFACE = "unknown"

local frames, histories

local function forget_capture()
    frames, histories = {}, {}
end

local function record(frame)
    frames[frame.number] = frame
    if not frame.node then return end
    local history = histories[frame.node] or { nodes = {}, frames = {} }
    histories[frame.node] = history
    if frame.interface == UNKNOWN_INTERFACE then append(history.frames, frame) end
    analyse(history.nodes, frame)
end

local function correct(frame, interface, foreign, outgoing)
    local history = histories[frame.node]
    local was_mistaken = frame.data ~= "" and (foreign ~= frame.foreign or outgoing ~= frame.outgoing)
    frame.interface, frame.foreign, frame.outgoing = interface, foreign, outgoing
    if not history then return end
    history.interface = history.interface or (not foreign and interface)
    if not history.redone and (was_mistaken or not foreign and interface ~= history.interface) then
        history.nodes, history.redone = {}, 0
    end
    while history.redone and history.redone < #history.frames do
        local due = history.frames[history.redone + 1]
        if due.number > frame.number then break end
        if due.interface == UNKNOWN_INTERFACE then due.interface = history.interface or interface end
        analyse(history.nodes, due)
        history.redone = history.redone + 1
    end
end

-------------------------------------------------------------------------------- Preferences

klipper.prefs.dictionary = Pref.string("Dictionaries", "",
    "For captures that lack the connect: the path of a klipper.dict, or NODE=PATH for one node. "
        .. "Separate several with semicolons.")

local named_dictionaries, reported = nil, {}

local function add_named_dictionary(named, entry)
    local node, path = entry:match("^(%d+)%s*=%s*(.*)$")
    node = node and tonumber(node)
    if node and node > 255 then reject("node ids run from 0 to 255") end
    local dictionary = load_dictionary(path or entry)
    if node then named.by_node[node] = named.by_node[node] or {} end
    append(node and named.by_node[node] or named.any_node, dictionary)
end

local function load_named_dictionaries()
    local named = { by_node = {}, any_node = {} }
    for part in klipper.prefs.dictionary:gmatch("[^;]+") do
        local entry = part:match("^%s*(.-)%s*$")
        if entry ~= "" then
            local succeeded, problem = pcall(add_named_dictionary, named, entry)
            if not succeeded and reported[entry] ~= problem then
                report_failure("Klipper: cannot use the dictionary " .. printable(entry) .. ": " .. problem)
            end
            reported[entry] = not succeeded and problem or nil
        end
    end
    return named
end

-------------------------------------------------------------------------------- Display

local fields = {
    node = ProtoField.uint8("klipper.node", "Node", base.DEC),
    direction = ProtoField.string("klipper.direction", "Direction"),
    kind = ProtoField.string("klipper.kind", "Kind"),
    message = ProtoField.string("klipper.message", "Message"),
    name = ProtoField.string("klipper.name", "Name"),
    id = ProtoField.int32("klipper.id", "Message id", base.DEC),
    param = ProtoField.string("klipper.param", "Parameter"),
    oid = ProtoField.uint32("klipper.oid", "Object id", base.DEC),
    uuid = ProtoField.string("klipper.uuid", "UUID"),
    dictionary = ProtoField.string("klipper.dictionary", "Dictionary"),
    block = ProtoField.bytes("klipper.block", "Block"),
    length = ProtoField.uint16("klipper.length", "Length", base.DEC),
    seq = ProtoField.uint8("klipper.seq", "Sequence", base.DEC),
    crc = ProtoField.uint16("klipper.crc", "CRC", base.HEX),
    sync = ProtoField.none("klipper.sync", "Sync byte before a retransmission"),
    invalid = ProtoField.bytes("klipper.invalid", "Bytes that form no block"),
    fragment = ProtoField.framenum("klipper.fragment", "Has bytes from frame"),
    reassembled_in = ProtoField.framenum("klipper.reassembled_in", "Reassembled in frame"),
    retransmit_of = ProtoField.framenum("klipper.retransmit_of", "First sent in frame"),
    echo_of = ProtoField.framenum("klipper.echo_of", "Looped-back copy of frame"),
}

local function expert_item(name, summary, group, severity)
    return ProtoExpert.new("klipper." .. name, summary, expert.group[group], expert.severity[severity])
end

local experts = {
    damage = expert_item("damage", "Damaged block", "CHECKSUM", "ERROR"),
    capture_start = expert_item("capture_start", "The capture begins inside a block", "SEQUENCE", "NOTE"),
    gap = expert_item("gap", "Host blocks before this one are missing or damaged", "SEQUENCE", "WARN"),
    retransmit = expert_item("retransmit", "Retransmission", "SEQUENCE", "NOTE"),
    nak = expert_item("nak", "Nak: the node still expects this sequence", "SEQUENCE", "NOTE"),
    undecoded = expert_item("undecoded", "Sound block that no dictionary explains", "UNDECODED", "NOTE"),
    learned = expert_item("dictionary_learned", "Dictionary learned", "SEQUENCE", "CHAT"),
    unusable = expert_item("dictionary_unusable", "The node's dictionary cannot be used", "PROTOCOL", "WARN"),
}

klipper.fields, klipper.experts = fields, experts

-- An item's bytes within the frame if they are all there, and otherwise in a tab of their own.
local function range_of(item, tvb)
    local at = #item.frames == 1 and item.frames[1] == item.frame and item.frame.data:find(item.raw, 1, true)
    if at then return tvb:range(at - 1, #item.raw) end
    return ByteArray.new(item.raw, true):tvb("Reassembled Klipper"):range()
end

local function part_of(range, part)
    return part.first and range:range(part.first - 1, part.size) or range
end

local function show_message(tree, range, message)
    local text, whole = message_text(message), part_of(range, message)
    local branch = tree:add(fields.message, whole, text):set_text(text)
    branch:add(fields.kind, whole, message.kind)
    branch:add(fields.name, whole, message.name)
    if message.id then branch:add(fields.id, whole:range(0, message.ends[0] - message.first), message.id) end
    for _, each in ipairs(message.params) do
        local where = each.first and part_of(range, each) or whole
        local line = branch:add(fields.param, where, each.name .. "=" .. each.text)
        if each.name == "oid" and each.number and each.number >= 0 and each.number < 2 ^ 32 then
            line:add(fields.oid, where, each.number)
        elseif each.name == "uuid" then
            line:add(fields.uuid, where, each.text)
        end
    end
    return text
end

local function show_fragments(tree, item)
    if #item.frames == 1 and item.frames[1] == item.frame then return end
    for _, frame in ipairs(item.frames) do tree:add(fields.fragment, frame.number):set_generated() end
end

local function show_content(tree, range, block)
    if #block.raw == MIN_BLOCK then
        -- The host has nothing to acknowledge, so its empty block is neither ack nor nak.
        if not block.kind then return "empty block" end
        tree:add(fields.kind, range, block.kind)
        if block.at_connect then
            tree:add_proto_expert_info(experts.nak, "Nak at connect, which is normal")
        elseif block.kind == "nak" then
            tree:add_proto_expert_info(experts.nak)
        end
        return block.kind .. " seq=" .. decimal(block.seq)
    end
    local messages, dictionary, reason = explain_block(block, block.frame.node, named_dictionaries)
    if not messages then
        tree:add(fields.kind, range, "undecoded")
        tree:add_proto_expert_info(experts.undecoded, "Undecoded: " .. reason)
        return "undecoded " .. hex(block.raw:sub(3, -4))
    end
    local texts = {}
    for _, message in ipairs(messages) do append(texts, show_message(tree, range, message)) end
    if dictionary then tree:add(fields.dictionary, dictionary.source):set_generated() end
    return table.concat(texts, "; ")
end

-- Each of these adds one type of item to the tree, and returns its words for the Info column.
local show_item = {}

function show_item.block(tree, range, block)
    local branch = tree:add(fields.block, range):set_text("Block, sequence " .. decimal(block.seq))
    branch:add(fields.length, range:range(0, 1), #block.raw)
    branch:add(fields.seq, range:range(1, 1), block.seq)
    local text = show_content(branch, range, block)
    branch:add(fields.crc, range:range(#block.raw - 3, 2)):append_text(" [correct]")
    show_fragments(branch, block)
    if block.learned then
        branch:add_proto_expert_info(experts.learned, "Dictionary learned from the " .. block.learned.source)
    elseif block.dictionary_problem then
        branch:add_proto_expert_info(experts.unusable, "Cannot use the node's dictionary: " .. block.dictionary_problem)
    end
    if block.retransmit then
        branch:add_proto_expert_info(experts.retransmit)
        if block.original then branch:add(fields.retransmit_of, block.original.number):set_generated() end
        text = "[retransmit] " .. text
    end
    if block.missing then
        branch:add_proto_expert_info(experts.gap)
        text = "[after a gap] " .. text
    end
    return text
end

function show_item.katapult(tree, range, block)
    local branch = tree:add(fields.block, range):set_text("Katapult block")
    branch:add(fields.length, range:range(3, 1), #block.raw):set_generated()
    local text = show_message(branch, range, decode_katapult(block.raw))
    branch:add_le(fields.crc, range:range(#block.raw - 4, 2)):append_text(" [correct]")
    show_fragments(branch, block)
    return "Katapult " .. text
end

function show_item.sync(tree, range)
    tree:add(fields.sync, range)
    return "[sync]"
end

function show_item.invalid(tree, range, run)
    local branch = tree:add(fields.invalid, range)
    branch:add(fields.kind, range, "invalid")
    show_fragments(branch, run)
    if run.capture_start then
        if run.opens then branch:add_proto_expert_info(experts.capture_start) end
        return "[end of a block from before the capture]"
    end
    if not run.opens then return "[damage: " .. count_of(#run.raw, "more byte") .. "]" end
    branch:add_proto_expert_info(experts.damage, "Damaged block: " .. run.fault)
    return "[damage: " .. run.fault .. "]"
end

local function show_frame(frame, tvb, pinfo, root)
    local node_name = frame.node and "node " .. decimal(frame.node)
    local source, destination = "host", node_name or "all nodes"
    if frame.direction == FROM_NODE then source, destination = node_name or "node", "host" end
    local tree, texts = root:add(klipper, tvb:range()), {}
    tree:append_text(", " .. source .. " to " .. destination)
    if frame.node then tree:add(fields.node, frame.node):set_generated() end
    tree:add(fields.direction, frame.direction):set_generated()
    if frame.admin then append(texts, show_message(tree, tvb:range(), frame.admin)) end
    for _, item in ipairs(frame.items or {}) do append(texts, show_item[item.type](tree, range_of(item, tvb), item)) end
    if frame.echo_of then
        tree:add(fields.echo_of, frame.echo_of.number):set_generated()
        append(texts, "[looped-back copy]")
    end
    if frame.settled_in then tree:add(fields.reassembled_in, frame.settled_in.number):set_generated() end
    pinfo.cols.protocol, pinfo.cols.src, pinfo.cols.dst = "Klipper", source, destination
    pinfo.cols.info = #texts > 0 and table.concat(texts, "; ") or frame.data == "" and "[empty frame]" or "[fragment]"
end

-------------------------------------------------------------------------------- Wireshark's entry points

-- Not every version has every field.
local function extractor(name)
    local exists, field = pcall(Field.new, name)
    return exists and field or function() end
end

local can_length, can_fd, can_remote = extractor("can.len"), extractor("canfd"), extractor("can.flags.rtr")
local INTERFACE_FIELDS = { extractor("frame.interface_id"), extractor("sll.ifindex") }
local cooked_type = extractor("sll.pkttype")
local COOKED_OUTGOING, DIRECTION_SENT = 4, 0

-- The frame's interface, whether it is of a sort that Klipper never sends, and whether it was caught going out.
local function circumstances(tvb, pinfo)
    local outgoing = pinfo.p2p_dir == DIRECTION_SENT
    if not can_length() then return UNKNOWN_INTERFACE, tvb:len() > 8, outgoing end
    local numbers, remote, cooked = {}, can_remote(), cooked_type()
    local foreign = tvb:len() > 8 or can_fd() ~= nil or (remote ~= nil and remote.value)
    -- Link type 276 leaves pinfo without a direction.
    if cooked then outgoing = cooked.value == COOKED_OUTGOING end
    for _, field in ipairs(INTERFACE_FIELDS) do
        local found = field()
        append(numbers, found and decimal(found.value) or "")
    end
    return table.concat(numbers, "/"), foreign, outgoing
end

local function new_frame(tvb, pinfo)
    local can_id = pinfo.match_uint
    local frame = {
        number = pinfo.number,
        data = tvb:len() > 0 and tvb:range():raw() or "",
        direction = can_id % 2 == 0 and TO_NODE or FROM_NODE,
    }
    frame.interface, frame.foreign, frame.outgoing = circumstances(tvb, pinfo)
    if ADMIN_FORMATS[can_id] then
        frame.admin = decode_admin(can_id, frame.data)
        frame.node = frame.admin.nodeid
    elseif can_id >= FIRST_DATA_ID and can_id <= LAST_DATA_ID then
        frame.node = math.floor((can_id - FIRST_DATA_ID) / 2)
    end
    return frame
end

function klipper.init()
    forget_capture()
    named_dictionaries = load_named_dictionaries()
end

function klipper.prefs_changed()
    named_dictionaries = load_named_dictionaries()
end

function klipper.dissector(tvb, pinfo, tree)
    if not pinfo.visited or not frames[pinfo.number] then record(new_frame(tvb, pinfo)) end
    local frame = frames[pinfo.number]
    if frame.interface == UNKNOWN_INTERFACE then
        local interface, foreign, outgoing = circumstances(tvb, pinfo)
        if interface == UNKNOWN_INTERFACE and not pinfo.visited then return 0 end
        if interface ~= UNKNOWN_INTERFACE then correct(frame, interface, foreign, outgoing) end
    end
    if frame.foreign or not (frame.admin or (frame.echo_of or frame).claimed) then return 0 end
    show_frame(frame, tvb, pinfo, tree)
    -- Zero would hand an empty frame on to other dissectors.
    return math.max(tvb:len(), 1)
end

forget_capture()

local standard_ids = DissectorTable.get("can.id")
for can_id = FIRST_DATA_ID, LAST_DATA_ID do standard_ids:add(can_id, klipper) end
standard_ids:add(ADMIN_TO_NODES, klipper)
standard_ids:add(ADMIN_FROM_NODE, klipper)
