--!strict
-- Keeps one in ten of the messages sent to the queue "traces".

local KEEP_ONE_IN = 10
local seen = 0

function on_send(msg: Message)
	if msg.kind == "queue" and msg.name == "traces" then
		msg.drop = seen % KEEP_ONE_IN ~= 0
		seen += 1
	end
end
