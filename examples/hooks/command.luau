--!strict
-- Adds the lineup command WHOAMI.

function on_command(conn: Conn, word: string, _rest: string): string?
	if word == "WHOAMI" then
		return `{conn.user} at {conn.peer}`
	end
	return nil
end
