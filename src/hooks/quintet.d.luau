-- What a script sees, as a definition file for Luau's type checker and for editors.

export type Headers = { [string]: string }

export type Message = {
	kind: "queue" | "room",
	name: string,
	message_id: string,
	time: string,
	headers: Headers,
	body: string,
	fields: { [string]: any },
	priority: number,
	ttl_ms: number?,
	delay_ms: number,
	visits: number,
	reply_to: string?,
	attempts: number,
	drop: boolean?,
}

export type Conn = { protocol: string, peer: string, user: string, [string]: any }

export type Options = {
	priority: number?,
	ttl_ms: number?,
	delay_ms: number?,
	visits: number?,
	reply_to: string?,
	headers: Headers?,
}

declare quintet: {
	send: (queue: string, body: string, options: Options?) -> (boolean, string?),
	publish: (room: string, body: string, options: Options?) -> (boolean, string?),
	log: (level: "debug" | "info" | "warn" | "error", text: any) -> (),
	count: (name: string) -> (),
	every: (ms: number, action: () -> ()) -> (),
	json: { encode: (value: any) -> string, decode: (text: string) -> any, null: any },
}
