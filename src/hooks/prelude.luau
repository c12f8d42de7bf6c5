--!strict
--!optimize 2
-- Runs before the operator's script, and returns the glue through which the broker calls it.

local clone, error, next, rawget, rawset, setmetatable, type = table.clone, error, next, rawget, rawset, setmetatable, type

-- Gets a field of the envelope from the broker, for the message at a place in the run.
-- The second warns of a name that is no field of a message, and the third looks one up in `msg.fields`.
local read_envelope: (field: string, place: number) -> any, check_field: (field: any) -> (), look_up: (body: string, name: string) -> any =
	...

-- A search can compare every byte of the text with every byte of the pattern within one step of the
-- instruction budget, so the two together have a limit of their own.
local MAX_COMPARISONS = 2 ^ 28

local library: { [string]: (...any) -> ...any } = string :: any
for _, name in { "find", "match", "gmatch", "gsub", "split" } do
	local search = library[name]
	library[name] = function(text: any, pattern: any, third: any, fourth: any): ...any
		local is_long = type(pattern) == "string" and #pattern > 16
		if is_long and type(text) == "string" and #text * #pattern > MAX_COMPARISONS then
			error("pattern is too long for a text of this size", 2)
		end
		return search(text, pattern, third, fourth)
	end
end

-- A move visits every index of its range within one step, even where the table holds nothing.
local MAX_MOVE = 2 ^ 22

local move, tonumber = table.move, tonumber
local tables: { [string]: (...any) -> ...any } = table :: any
tables.move = function(source: any, first: any, last: any, ...: any): ...any
	-- Beyond 32 bits an index wraps, so the ends are bounded and not just their distance.
	local from, to = tonumber(first) or 0, tonumber(last) or 0
	if not (-MAX_MOVE <= from and from <= MAX_MOVE and -MAX_MOVE <= to and to <= MAX_MOVE) then
		error("range is too long to move", 2)
	end
	return move(source, first, last, ...)
end

type Headers = { [string]: string }

export type Message = {
	kind: string,
	name: string,
	body: string,
	priority: number,
	ttl_ms: number?,
	delay_ms: number,
	visits: number,
	reply_to: string?,
	attempts: number,
	drop: boolean?,
}

-- Shared with the broker. `at` is the message whose turn it is, and `stop` ends a run after it.
local run = { at = 0, stop = false }

-- If a message fails, what it sent is taken back. So it must be the only one in its run that sent.
local api: { [string]: (...any) -> ...any } = (_G :: any).quintet
for _, name in { "send", "publish" } do
	local send = api[name]
	api[name] = function(...: any): ...any
		run.stop = true
		return send(...)
	end
end

-- The message whose turn it is, and whether the hook has read or set its headers.
local current: any, uses_headers = nil, false
-- The headers that the run came with, once they have been needed.
local given: Headers? = nil

local function given_headers(): Headers
	local headers: Headers = given or read_envelope("headers", 0)
	given = headers
	return headers
end

-- One view serves all messages, since it holds nothing itself.
local fields: any = setmetatable({}, {
	__index = function(_: any, name: any): any
		if not current then
			error("msg.fields must be read while its hook runs", 2)
		end
		return look_up(current.body, name)
	end,
	__newindex = function()
		error("msg.fields is read-only; set a header of that name, or change the body", 2)
	end,
})

-- Most hooks never use the envelope, so its fields are made when they are first read.
local lazy = table.freeze({
	__index = function(msg: any, field: any): any
		if field ~= "headers" and field ~= "fields" and field ~= "message_id" and field ~= "time" then
			return nil
		elseif msg ~= current then
			error(`msg.{field} must first be read while its hook runs`, 2)
		elseif field == "fields" then
			return fields
		elseif field ~= "headers" then
			rawset(msg, field, read_envelope(field, run.at - 1))
		elseif not uses_headers then
			uses_headers = true
			rawset(msg, field, clone(given_headers()))
		end
		return rawget(msg, field)
	end,
	__newindex = function(msg: any, field: any, value: any)
		uses_headers = uses_headers or (field == "headers" and msg == current)
		if field ~= "drop" and field ~= "headers" and field ~= "ttl_ms" then
			check_field(field)
		end
		rawset(msg, field, value)
	end,
})

-- Headers that the hook has removed become an empty table.
local function has_given_headers(msg: any): boolean
	local field: any = rawget(msg, "headers") or {}
	rawset(msg, "headers", field)
	if type(field) ~= "table" then
		return false
	end
	local headers: Headers, before = field :: any, given_headers()
	for name, value in next, headers do
		if before[name] ~= value then
			return false
		end
	end
	for name in next, before do
		if rawget(headers, name) == nil then
			return false
		end
	end
	return true
end

local byte, sub = string.byte, string.sub

-- Calls the hook for a run of messages that differ only in their bodies, because crossing the C
-- interface costs more than most hooks do. If there are several, each body follows its two-byte
-- length. The run ends early at a message that the hook refuses or changes.
-- Returns the hook's two results for the last message, and that message if the hook changed it.
local function call(
	hook: (Message, any) -> (any, any),
	second: any,
	kind: string,
	name: string,
	count: number,
	bodies: string,
	priority: number,
	ttl_ms: number?,
	delay_ms: number,
	visits: number,
	reply_to: string?,
	attempts: number
): (any, any, Message?)
	local start = 1
	run.stop, given = false, nil
	for at = 1, count do
		run.at = at
		local body = bodies
		if count > 1 then
			local low, high = byte(bodies, start, start + 1)
			local after = start + 2 + low + 256 * high
			body, start = sub(bodies, start + 2, after - 1), after
		end
		local msg: Message = {
			kind = kind,
			name = name,
			body = body,
			priority = priority,
			delay_ms = delay_ms,
			visits = visits,
			attempts = attempts,
		}
		-- Eight fields fit a table of half the size.
		if ttl_ms then
			msg.ttl_ms = ttl_ms
		end
		if reply_to then
			msg.reply_to = reply_to
		end
		current, uses_headers = setmetatable(msg :: {}, lazy), false
		local verdict, reason = hook(msg, second)
		current = nil
		local same = (not uses_headers or has_given_headers(msg))
			and not rawget(msg :: any, "drop")
			and msg.kind == kind
			and msg.name == name
			and msg.body == body
			and msg.priority == priority
			and rawget(msg :: any, "ttl_ms") == ttl_ms
			and msg.delay_ms == delay_ms
			and msg.visits == visits
			and rawget(msg :: any, "reply_to") == reply_to
		if verdict == false or not same or run.stop then
			return verdict, reason, if same then nil else msg
		end
	end
	return nil, nil, nil
end

return call, run
