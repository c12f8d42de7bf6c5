local held = {}

function on_start()
	-- So that their series exist before the first sample.
	quintet.count("connect")
	quintet.count("deliver")

	quintet.every(50, function()
		for _, message in held do
			assert(quintet.send(message.queue, message.body))
		end
		held = {}
	end)
end

function on_connect(conn)
	quintet.count("connect")
end

function on_send(msg, conn)
	if conn.protocol == "syslog" then
		msg.name = string.match(msg.body, "^<13>(%S+)")
	elseif conn.protocol == "otlp" then
		msg.name = "sunk"
	elseif string.find(msg.name, "^sifted") then
		local lot = tonumber(string.match(msg.body, " (%d+) ")) % 3
		if lot == 0 then
			return false, "sifted out"
		elseif lot == 1 then
			table.insert(held, { queue = msg.name .. ".timer", body = msg.body })
			msg.drop = true
		else
			msg.body = string.upper(msg.body)
		end
	end
end

function on_deliver(msg, conn)
	quintet.count("deliver")
end

function on_drop(msg, reason)
	assert(quintet.send(msg.name .. "." .. reason, msg.body))
end
