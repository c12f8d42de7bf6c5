--!strict
-- A stand-in for your own script: it counts sends by protocol, and changes nothing.

function on_send(_msg: Message, conn: Conn)
	quintet.count("sent_by_" .. conn.protocol)
end
