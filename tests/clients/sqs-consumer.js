// Sends with the SDK, which checks the checksums, and works with sqs-consumer. One job fails once.
import { SQS } from "@aws-sdk/client-sqs";
import { Consumer } from "sqs-consumer";

const sqs = new SQS({ endpoint: process.env.AWS_ENDPOINT_URL });
await sqs.getQueueUrl({ QueueName: "jobs" }).catch((error) => console.log(error.name));
const { QueueUrl } = await sqs.createQueue({ QueueName: "jobs" });
const entry = (MessageBody, Id) => ({ Id, MessageBody, MessageAttributes: { size: { DataType: "Number", StringValue: Id } } });
await sqs.sendMessageBatch({ QueueUrl, Entries: [entry("größe", "7"), entry("fails", "8")] });

const consumer = Consumer.create({
  sqs,
  queueUrl: QueueUrl,
  attributeNames: ["All"],
  messageAttributeNames: ["All"],
  terminateVisibilityTimeout: true,
  async handleMessage(message) {
    const attempt = message.Attributes.ApproximateReceiveCount;
    console.log(message.Body, message.MessageAttributes.size.StringValue, attempt);
    if (message.Body === "fails" && attempt === "1") throw new Error("the first attempt fails");
    return message;
  },
});
consumer.on("error", (error) => console.log(error.message));
consumer.on("message_processed", ({ Body }) => Body === "fails" && consumer.stop({ abort: true }));
consumer.start();
