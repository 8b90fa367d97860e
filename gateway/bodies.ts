import { CiphermaxError } from '../support/errors.js';

export function bodyTooLarge(maxBytes: number): CiphermaxError {
  return new CiphermaxError('TOO_LARGE', `This request's body is over the ${maxBytes} bytes that are due.`);
}

export async function* limited(body: AsyncIterable<Buffer>, maxBytes: number): AsyncGenerator<Buffer> {
  let bytes = 0;
  for await (const chunk of body) {
    bytes += chunk.length;
    if (bytes > maxBytes) throw bodyTooLarge(maxBytes);
    yield chunk;
  }
}
