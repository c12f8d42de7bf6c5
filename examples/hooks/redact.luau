--!strict
-- Hides the values in password=... and "password": "...", and likewise for the other keys.

local KEYS = { "password", "secret", "token", "api_key" }

-- Where the JSON string that opens at `start` closes, or else the end of the text.
local function closing_quote(text: string, start: number): number
	local at = string.find(text, '["\\]', start + 1)
	while at and string.sub(text, at, at) == "\\" do
		at = string.find(text, '["\\]', at + 2)
	end
	return at or #text + 1
end

local function redact(text: string, key: string): string
	local parts, from = {}, 1
	while true do
		local _, opening = string.find(text, key .. '"?%s*[:=]%s*"', from)
		if not opening then
			break
		end
		table.insert(parts, string.sub(text, from, opening) .. "[redacted]")
		from = closing_quote(text, opening)
	end
	text = table.concat(parts) .. string.sub(text, from)
	return (string.gsub(text, key .. '=[^%s&"]+', key .. "=[redacted]"))
end

function on_send(msg: Message)
	for _, key in KEYS do
		-- A plain search is far cheaper than a pattern, and most bodies hold no secret.
		if string.find(msg.body, key, 1, true) then
			msg.body = redact(msg.body, key)
		end
	end
end
