--!strict
-- Sorts the JSON records sent to the queue "logs" into logs/error, logs/warn and so on.

-- Only these make a queue, or any client could create as many as it liked.
local LEVELS: { [string]: boolean } = { debug = true, info = true, warn = true, error = true }

function on_send(msg: Message)
	if msg.kind ~= "queue" or msg.name ~= "logs" then
		return
	end
	local is_json, record = pcall(quintet.json.decode, msg.body)
	local level = if is_json and type(record) == "table" then string.lower(tostring(record.level)) else ""
	msg.name = "logs/" .. (if LEVELS[level] then level else "other")
end
