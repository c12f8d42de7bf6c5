--!strict
-- What a script sees, for the type checker: scripts/lint-lua.sh puts this before each script.

type Message = {
	kind: "queue" | "room",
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

type Conn = { protocol: string, peer: string, user: string, [string]: any }

type Options = { priority: number?, ttl_ms: number?, delay_ms: number?, visits: number?, reply_to: string? }

type Quintet = {
	send: (queue: string, body: string, options: Options?) -> (boolean, string?),
	publish: (room: string, body: string) -> (boolean, string?),
	log: (level: "debug" | "info" | "warn" | "error", text: any) -> (),
	count: (name: string) -> (),
	every: (ms: number, action: () -> ()) -> (),
	json: { encode: (value: any) -> string, decode: (text: string) -> any, null: any },
}
