--!strict
-- Moves messages that expire to the queue "expired", where they stay for a day.

local DAY_MS = 24 * 60 * 60 * 1000

function on_drop(msg: Message, reason: string)
	if reason == "expired" then
		quintet.send("expired", msg.body, { priority = msg.priority, ttl_ms = DAY_MS })
	end
end
