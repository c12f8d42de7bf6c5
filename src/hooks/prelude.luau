--!strict
-- Runs before the operator's script, and returns the glue through which the broker calls it.

local error, type = error, type

-- A search can compare every byte of the text with every byte of the pattern within one step of the
-- instruction budget, so the two together have a limit of their own.
local MAX_COMPARISONS = 2 ^ 28

local library: { [string]: (...any) -> ...any } = string :: any
for _, name in { "find", "match", "gmatch", "gsub", "split" } do
	local search = library[name]
	library[name] = function(text: any, pattern: any, ...: any): ...any
		if type(text) == "string" and type(pattern) == "string" and #text * #pattern > MAX_COMPARISONS then
			error("pattern is too long for a text of this size", 2)
		end
		return search(text, pattern, ...)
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

-- Building and comparing the table here costs a fraction of doing so across the C interface.
-- Returns the hook's two results, and the message if the hook changed it.
return function(
	hook: (Message, any) -> (any, any),
	second: any,
	kind: string,
	name: string,
	body: string,
	priority: number,
	ttl_ms: number?,
	delay_ms: number,
	visits: number,
	reply_to: string?,
	attempts: number
): (any, any, Message?)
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
	local verdict, reason = hook(msg, second)
	local same = not msg.drop
		and msg.kind == kind
		and msg.name == name
		and msg.body == body
		and msg.priority == priority
		and msg.ttl_ms == ttl_ms
		and msg.delay_ms == delay_ms
		and msg.visits == visits
		and msg.reply_to == reply_to
	return verdict, reason, if same then nil else msg
end
