// Sends with headers, takes and acknowledges, with the parameters that the OpenAPI document names.
import createClient from "openapi-fetch";

const client = createClient({ baseUrl: process.env.QUINTET_URL });
const post = async (action, query, options) => {
  const { data, error } = await client.POST(`/v1/queues/{name}/${action}`, { params: { path: { name: "a/b" }, query }, ...options });
  if (error) throw new Error(error.error);
  return data;
};

const query = { header: ["first=a=b", "second=c&d"], group: "g" };
await post("messages", query, { body: "one", bodySerializer: (body) => body });
await post("batch", query, { body: ["two"] });
const { messages } = await post("take", { max: 9, lease: "1m" });
for (const { body, headers } of messages) console.log(body, headers.first, headers.second, headers["quintet.group"]);
console.log(String((await post("ack", {}, { body: { ids: messages.map(({ id }) => id) } })).settled));
