--!strict
-- Hides secrets: the value of each header, OTLP attribute or JSON key whose name has one of these
-- words in it, and in any text the value in password=... or "password": "...".

local WORDS = { "password", "secret", "token", "api_key", "api-key" }
local HIDDEN = "[redacted]"

-- A plain search is far cheaper than a pattern, and most texts hold no secret.
local function mentions_secret(text: string): boolean
	local lower = string.lower(text)
	for _, word in WORDS do
		if string.find(lower, word, 1, true) then
			return true
		end
	end
	return false
end

-- Where the JSON string that opens at `start` closes, or else the end of the text.
local function closing_quote(text: string, start: number): number
	local at = string.find(text, '["\\]', start + 1)
	while at and string.sub(text, at, at) == "\\" do
		at = string.find(text, '["\\]', at + 2)
	end
	return at or #text + 1
end

local function redact_word(text: string, word: string): string
	local any_case = string.gsub(word, ".", function(letter: string): string
		return `[{letter}{string.upper(letter)}]`
	end)
	local key = any_case .. "[%w_.-]*"
	local parts, from = {}, 1
	while true do
		local _, opening = string.find(text, key .. '"?%s*[:=]%s*"', from)
		if not opening then
			break
		end
		table.insert(parts, string.sub(text, from, opening) .. HIDDEN)
		from = closing_quote(text, opening)
	end
	text = table.concat(parts) .. string.sub(text, from)
	text = string.gsub(text, `({key}"%s*:%s*)[%w.+-]+`, `%1"{HIDDEN}"`)
	return (string.gsub(text, `({key}=)[^%s&"]+`, "%1" .. HIDDEN))
end

local function redact_text(text: string): string
	local lower = string.lower(text)
	for _, word in WORDS do
		if string.find(lower, word, 1, true) then
			text = redact_word(text, word)
		end
	end
	return text
end

-- What comes before the JSON that a text ends with, such as a syslog header, and that JSON decoded.
local function split_json(text: string): (string, { [any]: any }?)
	for _, opening in { '{%s*"', "%[%s*[{%[\"]" } do
		local start = string.find(text, opening)
		if start then
			local is_json, record = pcall(quintet.json.decode, string.sub(text, start))
			if is_json then
				return string.sub(text, 1, start - 1), record
			end
		end
	end
	return text, nil
end

local redact: (text: string) -> string

-- Redacts decoded JSON in place, whatever the types of its values are. Returns whether it changed any.
local function redact_table(record: { [any]: any }): boolean
	local has_changed = false
	for key, value in record do
		local new = value
		if type(key) == "string" and mentions_secret(key) then
			new = HIDDEN
		elseif type(value) == "string" then
			new = redact(value)
		elseif type(value) == "table" and redact_table(value) then
			has_changed = true
		end
		record[key] = new
		has_changed = has_changed or new ~= value
	end
	return has_changed
end

redact = function(text: string): string
	if not mentions_secret(text) then
		return text
	end
	-- JSON is written anew only if the patterns have missed a secret in it, or have broken it.
	local redacted = redact_text(text)
	local _, left = split_json(redacted)
	if left and not redact_table(left) then
		return redacted
	end
	local before, record = split_json(text)
	if not record then
		return redacted
	end
	redact_table(record)
	return redact_text(before) .. quintet.json.encode(record)
end

function on_send(msg: Message)
	msg.body = redact(msg.body)
	for name, value in msg.headers do
		-- The broker's own headers cannot be changed.
		if string.sub(name, 1, 8) ~= "quintet." then
			msg.headers[name] = if mentions_secret(name) then HIDDEN else redact(value)
		end
	end
end
