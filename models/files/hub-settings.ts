// What the environment says about the hub, under the names that Python's huggingface_hub reads.
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';

const DEFAULT_HUB = /^https:\/\/huggingface\.co\/?$/;
const HUB_ORIGINS = ['https://huggingface.co', 'https://hf.co'];
const LOOPBACK = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;

const isOn = (value = ''): boolean => /^(1|on|yes|true)$/i.test(value);

export function isHubOffline(): boolean {
  return isOn(process.env.HF_HUB_OFFLINE || process.env.TRANSFORMERS_OFFLINE);
}

/** A host that the program has chosen goes before HF_ENDPOINT. */
export function hubAddress(remoteHost: string): string {
  const address = (DEFAULT_HUB.test(remoteHost) && process.env.HF_ENDPOINT) || remoteHost;
  if (URL.canParse(address) && /^https?:/i.test(address)) return address;
  const setting = address === remoteHost ? 'env.remoteHost' : 'HF_ENDPOINT';
  throw new CiphermaxError('BAD_ARGUMENT', `${setting} is not a URL. Set it to one that starts with https://.`);
}

export function isHuggingFace(address: string): boolean {
  return HUB_ORIGINS.includes(new URL(address).origin);
}

/** The user's own token is for Hugging Face alone. A mirror gets only one that the program has `given` for it. */
export function tokenFor(address: string, given?: string | false): string | undefined {
  if (given === false) return undefined;
  const { protocol, hostname } = new URL(address);
  if (given && protocol !== 'https:' && !LOOPBACK.test(hostname))
    throw new CiphermaxError('BAD_ARGUMENT', `\`token\` would go to ${hostname} in the clear. Use https://.`);
  const token = (given || (isHuggingFace(address) ? usersToken() : '')).trim();
  // fetch would quote a bad header in its error.
  if (/^[!-~]*$/.test(token)) return token || undefined;
  throw new CiphermaxError('BAD_ARGUMENT', 'The token for the hub is not one word. Set it anew, or log in again.');
}

/** From the environment, or as `hf auth login` saved it. */
function usersToken(): string {
  const { HF_TOKEN, HF_ACCESS_TOKEN, HF_TOKEN_PATH, HF_HOME, XDG_CACHE_HOME } = process.env;
  if (isOn(process.env.HF_HUB_DISABLE_IMPLICIT_TOKEN)) return '';
  const set = HF_TOKEN || HF_ACCESS_TOKEN;
  if (set) return set;
  const home = HF_HOME || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'huggingface');
  const path = (HF_TOKEN_PATH || join(home, 'token')).replace(/^~(?=[\\/])/, homedir());
  try {
    return existsSync(path) ? readFileSync(path, 'utf8') : '';
  } catch (error) {
    throw explainPathError(error, 'read', path, 'set HF_TOKEN');
  }
}
