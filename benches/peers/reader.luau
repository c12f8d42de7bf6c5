--!strict
-- Looks through every body, and lets it pass.

function on_send(msg: { body: string }): (boolean?, string?)
	if string.find(msg.body, "secret", 1, true) then
		return false, "holds a secret"
	end
	return nil, nil
end
